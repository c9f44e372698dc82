"""The coordinator's work that can take long, or much memory, and so may be given to others."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Literal, NamedTuple, Protocol

from phantomfit_studies.analyses.verdicts import get_verdict, give_up_judging
from phantomfit_studies.errors import NotFoundError
from phantomfit_studies.life_cycle.proposer import Proposer
from phantomfit_studies.states import StudyState
from phantomfit_studies.storage.changes import locked
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.summaries.fronts import store_front


class Chore(NamedTuple):
    kind: Literal["propose", "judge", "store front"]
    study_id: int
    project: str | None = None
    """Whose batch it is. The other chores are the server's own."""


class Helpers(Protocol):
    def tend(self, due: Sequence[Chore], running: Collection[int]) -> bool:
        """Does or begins what is due, and says whether a study has moved since the last call.

        `running` are the ids of the running studies. What was begun or kept for others may go.
        """
        ...

    def excuse(self) -> None:
        """The database was away, so what is under way has not had its time."""
        ...


class OwnHands:
    """Does each chore at once, in the caller's thread."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._proposers: dict[int, Proposer] = {}

    def tend(self, due: Sequence[Chore], running: Collection[int]) -> bool:
        self._proposers = {key: it for key, it in self._proposers.items() if key in running}
        return sum(map(self._do, due)) > 0

    def excuse(self) -> None:
        pass

    def _do(self, chore: Chore) -> bool:
        with suppress(NotFoundError):
            if chore.kind == "propose":
                new = Proposer(self._database, chore.study_id)
                return self._proposers.setdefault(chore.study_id, new).propose()
            (get_verdict if chore.kind == "judge" else store_front)(self._database, chore.study_id)
        return False


def give_up(database: Database, chore: Chore, cause: str) -> None:
    """Ends a chore that cannot be done, at the cost of its own study alone."""
    with suppress(NotFoundError):
        if chore.kind == "judge":
            give_up_judging(database, chore.study_id, cause)
        elif chore.kind == "propose":
            with locked(database, chore.study_id) as ledger:
                if ledger.study.state is StudyState.RUNNING:
                    ledger.set_state(StudyState.HALTED, f"working out the next batch {cause}")
