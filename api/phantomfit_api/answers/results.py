"""Caches each study's results and updates them from its changes, so no poll reads all trials."""

import threading
from dataclasses import dataclass, field
from functools import lru_cache

from phantomfit_studies.states import TrialState
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import front_of, poll_trials
from phantomfit_studies.storage.records import Study, Trial
from phantomfit_studies.storage.summaries.fronts import MOST_BEHIND, front_trials
from phantomfit_studies.storage.summaries.samples import Evaluations, evaluations

STUDIES_KEPT = 32


@dataclass
class _Followed:
    """One study's cached front and evaluations, each with the revision that it is current to."""

    front: list[Trial] = field(default_factory=list)
    front_revision: int = 0
    front_lock: threading.Lock = field(default_factory=threading.Lock)
    evaluations: Evaluations | None = None
    evaluations_revision: int = 0
    evaluations_lock: threading.Lock = field(default_factory=threading.Lock)


class Results:
    """Keeps the fronts and evaluations of recently polled studies up to date.

    This relies on a completed or infeasible trial never changing again. Both methods answer for
    `study.revision`, or for a later revision.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self._followed = lru_cache(STUDIES_KEPT)(lambda *_: _Followed())

    def front(self, study: Study) -> list[Trial]:
        followed = self._followed(study.id, study.created_at)
        with followed.front_lock:
            behind = study.revision - followed.front_revision
            if behind > MOST_BEHIND:
                followed.front = front_trials(self._database, study)
                followed.front_revision = study.revision
            elif behind > 0:
                page = poll_trials(self._database, study.id, since=followed.front_revision)
                if new := [it for it in page.items if it.state is TrialState.COMPLETED]:
                    followed.front = front_of(sorted(followed.front + new, key=lambda t: t.number))
                followed.front_revision = page.cursor
            return followed.front

    def evaluations(self, study: Study) -> Evaluations:
        followed = self._followed(study.id, study.created_at)
        with followed.evaluations_lock:
            since = followed.evaluations_revision
            followed.evaluations = evaluations(self._database, study, followed.evaluations, since)
            followed.evaluations_revision = max(since, study.revision)
            return followed.evaluations
