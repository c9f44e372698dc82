"""The one way to change a study or its trials. Private to this package.

Every change holds the study's row lock, so revisions are committed in order, the counters match
the trials, and the budget cannot be overdrawn. Locks are taken in the order study, trial, worker.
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
from phantomfit_studies.storage.frozen_rows import INHERITED, REFINEMENT, Study
from phantomfit_studies.storage.storable import plain_text
from phantomfit_studies.storage.tables import MAX_ID, ResultRow, StudyRow, TrialRow

CLAIMABLE = (TrialRow.state == TrialState.QUEUED) & (
    (StudyRow.state == StudyState.RUNNING)
    | (TrialRow.refines.is_not(None) & (StudyRow.state != StudyState.PAUSED))
)
"""What waits for a worker, of trials joined to their studies. A refinement outlives the search."""


def refinement_number(trial: int) -> int:
    """The `number` of the row that refines this trial."""
    return -1 - trial


def point_digest(point: Mapping[str, float]) -> str:
    # Adding zero turns −0.0 into 0.0.
    packed = struct.pack(f"<{len(point)}d", *(value + 0.0 for value in point.values()))
    return hashlib.blake2b(packed, digest_size=16).hexdigest()


def study_row(session: Session, study_id: int, *, lock: bool = False) -> StudyRow:
    row = session.get(StudyRow, study_id, with_for_update=lock) if 0 < study_id <= MAX_ID else None
    if row is None:
        raise NotFoundError(f"there is no study {study_id}")
    return row


class Ledger:
    """A locked study inside a transaction."""

    def __init__(self, session: Session, study: StudyRow) -> None:
        self.session = session
        self.study = study
        self.now = now(session)

    def record(self) -> Study:
        return Study.of(self.study)

    def touch(self) -> int:
        self.study.revision += 1
        return self.study.revision

    def set_state(self, state: StudyState, reason: str | None = None) -> None:
        self.study.state = state
        self.study.verdict = None
        self.study.reason = reason and plain_text(reason)
        over = state in (StudyState.COMPLETED, StudyState.CANCELLED)
        self.study.ended_at = self.now if over else None
        self.touch()

    def trials(self, *conditions: ColumnElement[bool]) -> list[TrialRow]:
        """And refinements. Locked too, because a lease is renewed without the study's lock."""
        query = select(TrialRow).where(TrialRow.study_id == self.study.id, *conditions)
        return list(self.session.scalars(query.order_by(TrialRow.id).with_for_update()))

    def known(self, points: Iterable[Mapping[str, float]]) -> dict[str, TrialRow]:
        """The trials that already have one of these points, by `point_digest`."""
        rows = self.trials(TrialRow.point_digest.in_([point_digest(point) for point in points]))
        return {row.point_digest: row for row in rows}

    def add(
        self,
        point: dict[str, float],
        origin: str,
        *,
        batch: int | None = None,
        tag: dict[str, Any] | None = None,
    ) -> TrialRow:
        """A new queued trial. The caller has checked that the budget has room."""
        trial = TrialRow(
            study_id=self.study.id,
            number=self.record().planned + self.study.inherited,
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
        """A completed trial's refinement, queued unless it has a result or is under way.

        None if the trial has no deformed phantom to start from.
        """
        for row in self.trials(TrialRow.number == refinement_number(number)):
            if row.state in (TrialState.FAILED, TrialState.CANCELLED):
                row.errors = row.lost_leases = 0
                self.move(row, TrialState.QUEUED, row.reason)
            return row
        parameters = self.session.scalar(
            select(TrialRow.parameters)
            .join(ResultRow)
            .where(TrialRow.study_id == self.study.id, TrialRow.number == number)
            .where(ResultRow.nodes.is_not(None))
        )
        if parameters is None:
            return None
        row = TrialRow(
            study_id=self.study.id,
            number=refinement_number(number),
            refines=number,
            revision=self.touch(),
            origin=REFINEMENT,
            parameters=parameters,
            point_digest=f"{REFINEMENT} {number}",
            state=TrialState.QUEUED,
            queued_at=self.now,
        )
        self.study.refining += 1
        self.session.add(row)
        self.session.flush()
        return row

    def refine_fit(self) -> None:
        """If the study has completed and asks for it: the chosen trial, or the best mean Dice."""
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
        if trial.refines is None:
            self._count(trial.state, -1)
            self._count(state, +1)
        else:
            self._count("refining", (state in PENDING) - (trial.state in PENDING))
            if self.study.state is StudyState.COMPLETED:
                self.study.reason = None  # It could only have said that this waits for a worker.
        if state in (TrialState.COMPLETED, TrialState.INFEASIBLE):
            self.study.verdict = None
        trial.state = state
        trial.reason = reason and plain_text(reason)
        trial.revision = self.touch()
        if state is TrialState.RUNNING:
            trial.started_at = self.now
        elif state is TrialState.QUEUED:
            trial.queued_at = self.now
            trial.sent_at = trial.lease_token = trial.lease_ends_at = trial.ended_at = None
        else:
            trial.ended_at = self.now

    def settle(self) -> None:
        """Completes the study if its whole budget has ended."""
        study = self.study
        active = study.state in (StudyState.RUNNING, StudyState.PAUSED)
        if active and self.record().ended == study.budget:
            self.set_state(StudyState.COMPLETED)
            self.refine_fit()

    def _count(self, counter: str, change: int) -> None:
        setattr(self.study, counter, getattr(self.study, counter) + change)


@contextmanager
def locked(database: Database, study_id: int) -> Iterator[Ledger]:
    with database.write() as session:
        yield Ledger(session, study_row(session, study_id, lock=True))
