"""The coordinator's tasks that can take much time or memory, and so may run in other processes."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Literal, NamedTuple, Protocol

from phantomfit_studies.analyses.verdicts import get_verdict, give_up_judging
from phantomfit_studies.errors import NotFoundError
from phantomfit_studies.life_cycle.jobs.advancing import advance_job
from phantomfit_studies.life_cycle.jobs.control import stop_job
from phantomfit_studies.life_cycle.jobs.retention import expire_job
from phantomfit_studies.life_cycle.proposer import Proposer
from phantomfit_studies.states import JobState, StudyState
from phantomfit_studies.storage.changes import locked
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.summaries.fronts import store_front

_TIDYING: dict[str, Callable[[Database, int], object]] = {
    "judge": get_verdict,
    "store front": store_front,
    "expire job": expire_job,
}


class Task(NamedTuple):
    """One piece of the coordinator's work on a study or a job."""

    kind: Literal["propose", "judge", "store front", "advance job", "expire job"]
    subject: int
    """The id of its study, or of its job."""
    project: str | None = None
    """The project whose batch or job is waiting for it, or None for the server's own tasks."""


class TaskRunner(Protocol):
    """Runs the coordinator's tasks, either at once or in other processes."""

    def run_due(self, due: Sequence[Task], running: Collection[int]) -> bool:
        """Run or start the due tasks, and say whether a study has changed since the last call.

        `running` holds the ids of the running studies. Work that was begun or cached for any other
        study may be discarded.
        """
        ...

    def restart_deadlines(self) -> None:
        """Restart the tasks' deadlines after a database outage."""
        ...


class InlineRunner:
    """Does each task at once, in the caller's thread."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._proposers: dict[int, Proposer] = {}

    def run_due(self, due: Sequence[Task], running: Collection[int]) -> bool:
        self._proposers = {key: it for key, it in self._proposers.items() if key in running}
        return sum(map(self._do, due)) > 0

    def restart_deadlines(self) -> None:
        pass

    def _do(self, task: Task) -> bool:
        """Run one task, and say whether it advanced a study or a job."""
        with suppress(NotFoundError):
            if task.kind == "propose":
                new = Proposer(self._database, task.subject)
                return self._proposers.setdefault(task.subject, new).propose()
            if task.kind == "advance job":
                return advance_job(self._database, task.subject)
            _TIDYING[task.kind](self._database, task.subject)
        return False


def give_up(database: Database, task: Task, cause: str) -> None:
    """Abandon a task that cannot be done, so that only its own study or job is affected."""
    with suppress(NotFoundError):
        if task.kind == "judge":
            give_up_judging(database, task.subject, cause)
        elif task.kind == "advance job":
            stop_job(database, task.subject, JobState.FAILED, f"preparing its next step {cause}")
        elif task.kind == "propose":
            with locked(database, task.subject) as locked_study:
                if locked_study.study.state is StudyState.RUNNING:
                    locked_study.set_state(StudyState.HALTED, f"working out the next batch {cause}")
