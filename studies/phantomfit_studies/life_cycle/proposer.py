"""Proposes a study's next batch, and reserves its budget."""

import logging

import numpy as np
from threadpoolctl import threadpool_limits

from phantomfit_optimizer.algorithm import Algorithm
from phantomfit_optimizer.registry import create_algorithm
from phantomfit_studies.analyses.rounds import advance_analysis
from phantomfit_studies.life_cycle.patience import reason_to_end
from phantomfit_studies.search_space.optimizer_view import (
    coordinates_of,
    history_of,
    point_of,
    study_space,
)
from phantomfit_studies.states import StudyState, TrialState
from phantomfit_studies.storage.changes import locked, point_digest
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import poll_trials
from phantomfit_studies.storage.records import PROPOSED, Study, Trial

log = logging.getLogger(__name__)


def wants_batch(study: Study) -> bool:
    """Say whether the study is due for a new batch of trials."""
    if study.state is not StudyState.RUNNING or study.planned >= study.budget:
        return False
    if study.overlap:
        # Propose late, so that the batch learns from as many results as it can. But keep a reserve
        # that grows with the number of busy slots, so that none is idle in the meantime.
        return study.queued <= study.running // 5
    return study.queued + study.running == 0


class Proposer:
    """Proposes the batches of one study. Its state is only a cache of what the database holds."""

    def __init__(self, database: Database, study_id: int) -> None:
        self._database = database
        self._study_id = study_id
        self._trials: dict[int, Trial] = {}
        self._cursor = 0
        self._algorithm: tuple[int, Algorithm] | None = None
        self._waits_at: tuple[int, int, int] | None = None

    def propose(self) -> bool:
        """Add a batch if one is due, and say whether it was added.

        No lock is held while the algorithm works. Of several processes that propose from the same
        rows, the first to finish adds its batch and the others drop theirs.
        """
        study, trials = self._catch_up()
        position = study.planned, study.ended, study.budget
        if not wants_batch(study) or position == self._waits_at:
            return False
        if (moved := advance_analysis(self._database, study, trials)) is not None:
            return moved
        if reason := reason_to_end(study, trials):
            self._end(study, reason)
            return False
        cause = None
        try:
            points = self._next_points(study, trials)
        except Exception as error:
            log.exception("study %d: algorithm %s failed", study.id, study.algorithm)
            self._algorithm = None
            points, cause = [], f"algorithm {study.algorithm} failed: {error!r}"
            if isinstance(error, MemoryError):
                cause = f"algorithm {study.algorithm} ran out of memory (PHANTOMFIT_PROPOSAL_MB)"

        with locked(self._database, study.id) as locked_study:
            current = locked_study.record()
            unchanged = (current.planned, current.budget) == (study.planned, study.budget)
            if not unchanged or current.state is not StudyState.RUNNING:
                return False
            known = locked_study.known(points)
            new = {point_digest(it): it for it in points if point_digest(it) not in known}
            for point in new.values():
                locked_study.add(point, PROPOSED, batch=locked_study.study.batches)
            if new:
                locked_study.study.batches += 1
            elif not cause and study.planned == study.ended and _all_discrete(study):
                locked_study.study.budget = study.planned
                locked_study.touch()
                locked_study.settle()
                locked_study.study.reason = "every point that its variables can take has been tried"
            elif cause or study.planned == study.ended:
                cause = cause or f"algorithm {study.algorithm} has no new point to propose"
                locked_study.set_state(StudyState.HALTED, cause)
            else:
                self._waits_at = position
            return bool(new)

    def _end(self, study: Study, reason: str) -> None:
        """End the search early by lowering its budget, unless the study has changed meanwhile."""
        with locked(self._database, study.id) as locked_study:
            now = locked_study.record()
            if (now.planned, now.budget, now.patience) == (
                study.planned,
                study.budget,
                study.patience,
            ):
                locked_study.study.budget, locked_study.study.patience = study.planned, None
                locked_study.touch()
                locked_study.settle()
                locked_study.study.ended_early = reason

    def _catch_up(self) -> tuple[Study, list[Trial]]:
        """Read the trials that have changed, and return the study and all its trials in order."""
        while True:
            page = poll_trials(self._database, self._study_id, since=self._cursor)
            if page.cursor < self._cursor:  # the database was restored from a backup
                self._trials, self._cursor = {}, 0
                continue
            self._trials.update({trial.number: trial for trial in page.items})
            self._cursor = page.cursor
            count = page.study.planned + page.study.inherited
            # A trial that changed between the page's two queries is missing from it.
            if len(self._trials) >= count:
                return page.study, [self._trials[number] for number in range(count)]

    def _next_points(self, study: Study, trials: list[Trial]) -> list[dict[str, float]]:
        """Ask the algorithm for the next batch, and put the first guess in front if it is due."""
        space = study_space(study)
        # A stopped analysis leaves cancelled trials, which say nothing about their points.
        trials = [trial for trial in trials if trial.state is not TrialState.CANCELLED]
        budget = study.budget + study.inherited - study.cancelled
        if self._algorithm is None or self._algorithm[0] != budget:
            algorithm = create_algorithm(
                study.algorithm, space, budget=budget, seed=study.seed, options=study.options
            )
            self._algorithm = budget, algorithm
        count = min(study.batch_size, study.budget - study.planned)
        history, first = history_of(study, trials), _start(study, trials)
        if first:
            history, count = history.with_pending(coordinates_of(study, first)), count - 1
        if not count:
            return first
        # Threaded BLAS sums in an order that depends on the machine's cores.
        with threadpool_limits(1):
            x = self._algorithm[1].propose(history, count)[:count]
        if len(x) and not np.all((space.lower <= x) & (x <= space.upper)):
            raise ValueError("a proposed point lies outside the bounds")
        return first + [point_of(study, row) for row in x]


def _all_discrete(study: Study) -> bool:
    """Say whether all free variables are discrete, so that the study can run out of points."""
    return bool(study_space(study).discrete.all())


def _start(study: Study, trials: list[Trial]) -> list[dict[str, float]]:
    """Return the guess that opens the first batch, as a list of one point.

    The list is empty if the study has no guess, has tried it, or is past its first batch.
    """
    point = {it.name: it.start for it in study.variables if it.start is not None}
    if not point or any(it.origin == PROPOSED or it.parameters == point for it in trials):
        return []
    return [point]
