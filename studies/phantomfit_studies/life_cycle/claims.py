"""Assigns queued trials to workers' free slots."""

import secrets
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from sqlalchemy import select, update

from phantomfit_studies.errors import NotFoundError, UnavailableError
from phantomfit_studies.life_cycle.faults import EligibleWorkers
from phantomfit_studies.life_cycle.shares import Contender, contenders, divide
from phantomfit_studies.states import StudyState, TrialState
from phantomfit_studies.storage.changes import LockedStudy, locked
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.quotas import room
from phantomfit_studies.storage.records import EXTERNAL, Lease, Trial
from phantomfit_studies.storage.storable import plain_text
from phantomfit_studies.storage.tables import TrialRow, WorkerRow

LOOK_AHEAD = 200
"""The most queued trials that a worker may skip, so a broken one cannot try a whole long queue."""


class Claim(NamedTuple):
    """A worker's request for trials of the given engines.

    `study_id` limits it to one study, and `queued_for` to trials that have waited at least so many
    seconds.
    """

    worker: str
    engines: Collection[str]
    lease_seconds: float
    study_id: int | None = None
    queued_for: float = 0


class Grant(NamedTuple):
    """The leases given in answer to a claim.

    `declined` says that trials are waiting which this worker should leave to others.
    """

    leases: list[Lease]
    declined: bool


def claim_slots(database: Database, claim: Claim, slots: Sequence[int]) -> Grant:
    """Lease at most one trial or refinement for each slot, in the order of `slots`.

    Each study gets its fair share of the slots. Its trials are leased in one transaction, oldest
    first.
    """
    claim = claim._replace(worker=plain_text(claim.worker))
    with database.read() as session:
        studies = contenders(session, study_id=claim.study_id, external=EXTERNAL in claim.engines)
    by_id = {study.id: study for study in studies}
    leases: list[Lease] = []
    declined = False
    while shares := divide(studies, claim.engines, len(slots) - len(leases)):
        for study_id, count in shares.items():
            study = by_id[study_id]
            try:
                grant = _claim_of(database, claim, study, slots[len(leases) :][:count])
            except NotFoundError:
                grant = Grant([], declined=False)
            except UnavailableError:
                if not leases:
                    raise
                return Grant(leases, declined)
            leases += grant.leases
            declined |= grant.declined
            study.running += len(grant.leases)
            study.waiting = study.waiting - count if len(grant.leases) == count else 0
    return Grant(leases, declined)


def _claim_of(database: Database, claim: Claim, study: Contender, slots: Sequence[int]) -> Grant:
    """Lease one study's trials to these slots, within its project's quota of slots."""
    with locked(database, study.id) as locked_study:
        if study.max_slots is not None:
            left = room(locked_study.session, study.project, "slots")
            slots = slots if left is None else slots[: max(left, 0)]
        trials = _queued(locked_study, claim, len(slots))
        declined = False
        if any(trial.failures for trial in trials):
            eligible = EligibleWorkers(locked_study.session, claim.worker, study.engine)
            if declined := any(map(eligible.should_leave, trials)):
                more = _queued(locked_study, claim, len(slots) + LOOK_AHEAD)
                trials = list(
                    islice((it for it in more if not eligible.should_leave(it)), len(slots))
                )
        if not trials:
            return Grant([], declined)
        locked_study.study.served_at = locked_study.now
        leases = list(_lease(locked_study, claim, trials, slots))
        noted = (
            update(WorkerRow).filter_by(name=claim.worker).values(last_claim_at=locked_study.now)
        )
        locked_study.session.execute(noted.execution_options(synchronize_session=False))
        return Grant(leases, declined)


def _queued(locked_study: LockedStudy, claim: Claim, count: int) -> list[TrialRow]:
    """Return the study's oldest queued trials that may start now, at most `count` of them."""
    if locked_study.study.state is StudyState.PAUSED or not count:
        return []
    query = select(TrialRow).filter_by(state=TrialState.QUEUED, study_id=locked_study.study.id)
    if locked_study.study.state is not StudyState.RUNNING:
        query = query.where(TrialRow.number < 0)
    if claim.queued_for:
        query = query.where(TrialRow.queued_at <= locked_study.now - claim.queued_for)
    # The study's lock is enough: only a running trial is changed without it.
    return list(locked_study.session.scalars(query.order_by(TrialRow.id).limit(count)))


def _lease(
    locked_study: LockedStudy, claim: Claim, trials: Sequence[TrialRow], slots: Sequence[int]
) -> Iterator[Lease]:
    """Mark the trials as running on the claiming worker, and yield a new lease for each."""
    ends_at = locked_study.now + claim.lease_seconds
    tokens = [secrets.token_hex(16) for _ in trials]
    for trial, slot, token in zip(trials, slots, tokens, strict=False):
        locked_study.move(trial, TrialState.RUNNING, trial.reason)
        trial.worker, trial.slot = claim.worker, slot
        trial.attempts += 1
        trial.lease_token, trial.lease_seconds = token, claim.lease_seconds
        trial.lease_ends_at = ends_at
    study = locked_study.record()
    for trial, token in zip(trials, tokens, strict=True):
        yield Lease(study, Trial.of(trial), token, ends_at)
