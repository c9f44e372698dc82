"""Each study's results so far, kept current from its changes, so that no poll reads all trials."""

import threading
from dataclasses import dataclass, field
from functools import lru_cache

from phantomfit_studies.states import TrialState
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.frozen_rows import INHERITED, Study, Trial
from phantomfit_studies.storage.queries import front_of, poll_trials

STUDIES_KEPT = 32
PAGE = 500

Evaluation = tuple[int, bool, list[float] | None]
"""A trial's number, whether it was inherited, and its objectives, which are None if infeasible."""


@dataclass
class _Followed:
    revision: int = 0
    front: list[Trial] = field(default_factory=list)
    evaluations: list[Evaluation] = field(default_factory=list)
    lock: threading.Lock = field(default_factory=threading.Lock)


class Results:
    """It relies on this: a completed or infeasible trial never changes again."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._followed = lru_cache(STUDIES_KEPT)(lambda *_: _Followed())

    def of(self, study: Study) -> tuple[list[Trial], list[Evaluation]]:
        """The front, and all evaluations by number, at `study.revision` or later."""
        followed = self._followed(study.id, study.created_at)
        with followed.lock:
            while followed.revision < study.revision:
                page = poll_trials(self._database, study.id, since=followed.revision, limit=PAGE)
                final = (TrialState.COMPLETED, TrialState.INFEASIBLE)
                if new := [trial for trial in page.items if trial.state in final]:
                    followed.front = front_of(sorted(followed.front + new, key=lambda t: t.number))
                    followed.evaluations += [
                        (trial.number, trial.origin == INHERITED, trial.objectives) for trial in new
                    ]
                followed.revision = page.cursor
                if not page.more:
                    break
            followed.evaluations.sort()
            return followed.front, list(followed.evaluations)
