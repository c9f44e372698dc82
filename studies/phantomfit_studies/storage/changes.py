"""The one way to change a study or its trials. Private to this package.

Every change holds the study's row lock, so revisions are committed in order, the counters match
the trials, and the budget cannot be overdrawn. Locks are taken in the order study, quota, trial,
worker.
"""

import hashlib
import struct
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from sqlalchemy import ColumnElement, select
from sqlalchemy.orm import Session

from phantomfit_studies.errors import NotFoundError
from phantomfit_studies.states import PENDING, StudyState, TrialState
from phantomfit_studies.storage.database import Database, now
from phantomfit_studies.storage.records import INHERITED, REFINEMENT, RESIMULATION, Study
from phantomfit_studies.storage.storable import plain_text
from phantomfit_studies.storage.tables import MAX_ID, ResultRow, StudyRow, TrialRow

# Each value is a parameter of the query, and a query can have only so many.
MOST_VALUES = 5000


def refinement_number(trial: int) -> int:
    """Return the negative `number` of the row that refines this trial."""
    return -1 - trial


def resimulation_number(trial: int) -> int:
    """Return the `number` of the row that restores this trial's mesh, below all refinements'."""
    return -(2**30) - trial


def point_digest(point: Mapping[str, float]) -> str:
    """Return a digest of a point's values, in their order, by which duplicates are found."""
    # Adding zero turns −0.0 into 0.0.
    packed = struct.pack(f"<{len(point)}d", *(value + 0.0 for value in point.values()))
    return hashlib.blake2b(packed, digest_size=16).hexdigest()


def study_row(session: Session, study_id: int, *, lock: bool = False) -> StudyRow:
    """Return the study's row, locked if `lock` is true, or raise `NotFoundError`."""
    row = session.get(StudyRow, study_id, with_for_update=lock) if 0 < study_id <= MAX_ID else None
    if row is None:
        raise NotFoundError(f"there is no study {study_id}")
    return row


class LockedStudy:
    """A study whose row is locked in a transaction, with the methods that change it."""

    def __init__(self, session: Session, study: StudyRow) -> None:
        self.session = session
        self.study = study
        self.now = now(session)

    def record(self) -> Study:
        """Return a frozen copy of the study as it is now."""
        return Study.of(self.study)

    def touch(self) -> int:
        """Raise the study's revision, so that polls notice a change, and return it."""
        self.study.revision += 1
        return self.study.revision

    def set_state(self, state: StudyState, reason: str | None = None) -> None:
        """Set the study's state and reason, and clear its verdict."""
        self.study.state = state
        self.study.verdict = None
        self.study.reason = reason and plain_text(reason)
        over = state in (StudyState.COMPLETED, StudyState.CANCELLED)
        self.study.ended_at = self.now if over else None
        self.touch()

    def trials(self, *conditions: ColumnElement[bool]) -> list[TrialRow]:
        """Lock and return the study's trials and refinements that match the conditions.

        They need their own locks, because a lease is renewed without the study's lock.
        """
        query = select(TrialRow).where(TrialRow.study_id == self.study.id, *conditions)
        return list(self.session.scalars(query.order_by(TrialRow.id).with_for_update()))

    def known(self, points: Iterable[Mapping[str, float]]) -> dict[str, TrialRow]:
        """Return the trials that already have one of these points, by `point_digest`."""
        digests = [point_digest(point) for point in points]
        return {
            row.point_digest: row
            for at in range(0, len(digests), MOST_VALUES)
            for row in self.trials(TrialRow.point_digest.in_(digests[at : at + MOST_VALUES]))
        }

    def add(
        self,
        point: dict[str, float],
        origin: str,
        *,
        batch: int | None = None,
        tag: dict[str, Any] | None = None,
    ) -> TrialRow:
        """Add a queued trial. The caller must have checked that the budget has room."""
        trial = TrialRow(
            study_id=self.study.id,
            number=sum(getattr(self.study, counter) for counter in (*TrialState, INHERITED)),
            revision=self.touch(),
            batch=batch,
            origin=origin,
            tag=tag,
            parameters=point,
            point_digest=point_digest(point),
            state=TrialState.QUEUED,
            queued_at=self.now,
        )
        self._count(INHERITED if origin == INHERITED else TrialState.QUEUED, +1)
        self.session.add(trial)
        return trial

    def refine(self, number: int) -> TrialRow | None:
        """Return a completed trial's refinement, queuing it unless it has a result or is under way.

        Return None if the trial has no deformed phantom to start from.
        """
        for row in self.trials(TrialRow.number == refinement_number(number)):
            if row.state in (TrialState.FAILED, TrialState.CANCELLED):
                self.retry(row)
            return row
        parameters = self.session.scalar(
            select(TrialRow.parameters)
            .join(ResultRow)
            .where(TrialRow.study_id == self.study.id, TrialRow.number == number)
            .where(ResultRow.nodes.is_not(None))
        )
        if parameters is None:
            return None
        return self._follow_up(number, refinement_number(number), REFINEMENT, parameters)

    def resimulate(self, trial: TrialRow) -> TrialRow | None:
        """Queue a simulation to restore the trial's mesh, if it was dropped and none is under way.

        Return the latest such simulation, or None if there never was one.
        """
        dropped = self.session.scalar(select(ResultRow.dropped).filter_by(trial_id=trial.id))
        own = resimulation_number(trial.number)
        for row in self.trials(TrialRow.number == own):
            if dropped and row.state not in PENDING:
                self.retry(row)
            return row
        return (
            self._follow_up(trial.number, own, RESIMULATION, trial.parameters) if dropped else None
        )

    def _follow_up(
        self, of: int, number: int, origin: str, parameters: dict[str, float]
    ) -> TrialRow:
        """Queue a refinement or a resimulation of trial `of`, as a row with the given `number`."""
        row = TrialRow(
            study_id=self.study.id,
            number=number,
            refines=of,
            revision=self.touch(),
            origin=origin,
            parameters=parameters,
            point_digest=f"{origin} {of}",
            state=TrialState.QUEUED,
            queued_at=self.now,
        )
        self.study.refining += 1
        self.session.add(row)
        self.session.flush()
        return row

    def refine_fit(self) -> None:
        """Queue the refinement of the study's fit, if the study has completed and asks for one.

        The fit is the chosen trial, or else the one with the best mean Dice.
        """
        study = self.study
        if not (study.refine and study.state is StudyState.COMPLETED):
            return
        if (number := study.chosen_trial) is None:
            completed = self.session.execute(
                select(TrialRow.objectives, TrialRow.number)
                .where(TrialRow.study_id == study.id, TrialRow.number >= 0)
                .where(TrialRow.state == TrialState.COMPLETED)
            )
            _, number = min(((sum(f or ()), n) for f, n in completed), default=(0, None))
        if number is not None:
            self.refine(number)

    def move(self, trial: TrialRow, state: TrialState, reason: str | None = None) -> None:
        """Change a trial's state, and update its times and the study's counters to match."""
        if trial.refines is None:
            self._count(trial.state, -1)
            self._count(state, +1)
        else:
            self._count("refining", (state in PENDING) - (trial.state in PENDING))
            if self.study.state is StudyState.COMPLETED:
                self.study.reason = None  # It can only have been about waiting for a worker.
        if state in (TrialState.COMPLETED, TrialState.INFEASIBLE):
            self.study.verdict = None
        trial.state = state
        trial.reason = reason and plain_text(reason)
        trial.revision = self.touch()
        if state is TrialState.RUNNING:
            trial.started_at = self.now
        elif state is TrialState.QUEUED:
            trial.queued_at = self.now
            trial.lease_token = trial.lease_ends_at = trial.ended_at = None
        else:
            trial.ended_at = self.now

    def retry(self, trial: TrialRow) -> None:
        """Queue the trial again, with a fresh set of attempts."""
        trial.errors = trial.lost_leases = 0
        trial.failures = None
        self.move(trial, TrialState.QUEUED, trial.reason)

    def settle(self) -> None:
        """Complete the study if every trial in its budget has ended, and then refine its fit."""
        study = self.study
        active = study.state in (StudyState.RUNNING, StudyState.PAUSED)
        ended = study.completed + study.infeasible + study.failed + study.cancelled
        if active and ended == study.budget:
            self.set_state(StudyState.COMPLETED)
            self.refine_fit()

    def _count(self, counter: str, change: int) -> None:
        setattr(self.study, counter, getattr(self.study, counter) + change)


@contextmanager
def locked(database: Database, study_id: int) -> Iterator[LockedStudy]:
    """Open a transaction in which the study is locked against all other changes."""
    with database.write() as session:
        yield LockedStudy(session, study_row(session, study_id, lock=True))
