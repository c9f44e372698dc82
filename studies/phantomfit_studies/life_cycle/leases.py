"""Claiming, renewing and ending trials: the same for workers and for ask and tell.

A lease holds until it is taken back, even past its end. So a worker that could not reach the
database for a while keeps its result, as long as nobody else was given the trial.
"""

import math
import secrets
from collections.abc import Callable, Collection
from dataclasses import replace

from sqlalchemy import ColumnElement, Select, select, update
from sqlalchemy.orm import Session

from phantomfit_anatomy.organs import in_order
from phantomfit_common.errors import InputError
from phantomfit_studies.errors import NotFoundError
from phantomfit_studies.life_cycle.workers import ALIVE
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.search_space.spec import MAX_MAGNITUDE
from phantomfit_studies.states import StudyState, TrialState
from phantomfit_studies.storage.changes import CLAIMABLE, Ledger, locked
from phantomfit_studies.storage.database import CLOCK, Database
from phantomfit_studies.storage.frozen_rows import EXTERNAL, Lease, Trial
from phantomfit_studies.storage.storable import pack_nodes, plain_json, plain_text
from phantomfit_studies.storage.tables import MAX_ID, ResultRow, StudyRow, TrialRow, WorkerRow

MAX_ERRORS = 3
# More than MAX_ERRORS: on a cluster that preempts jobs, a lost lease says little about the point.
MAX_LOST_LEASES = 6
MAX_FAILURES_IN_A_ROW = 5


def claim(
    database: Database,
    worker: str,
    engines: Collection[str],
    lease_seconds: float,
    *,
    trial_id: int | None = None,
    study_id: int | None = None,
    queued_for: float = 0,
    slot: int = 0,
) -> Lease | None:
    """Leases the oldest queued trial of a running study on one of `engines`, or a refinement.

    `trial_id`, `study_id` and `queued_for` (seconds) narrow the choice. A worker is not given back
    a trial that failed on it while another could try, so one broken node cannot fail a study.
    """
    worker = plain_text(worker)
    wanted: list[ColumnElement[bool]] = []
    for column, value in ((TrialRow.id, trial_id), (TrialRow.study_id, study_id)):
        if value is not None:
            wanted.append(column == (value if 0 < value <= MAX_ID else 0))
    if queued_for:
        wanted.append(TrialRow.queued_at <= CLOCK - queued_for)

    with database.read() as session:
        candidates = session.execute(
            select(TrialRow.study_id, StudyRow.engine)
            .join(StudyRow)
            .where(CLAIMABLE, StudyRow.engine.in_(engines), *wanted)
            .order_by(TrialRow.id)
        ).all()
    for candidate, engine in dict(candidates).items():
        try:
            with locked(database, candidate) as ledger:
                if trial := _next_for(ledger, worker, engine, wanted):
                    return _lease(ledger, trial, worker, slot, lease_seconds)
        except NotFoundError:
            continue
    return None


def renew(database: Database, trial_id: int, token: str) -> float | None:
    """The lease's new end. None means that it is over: stop simulating."""
    with database.write() as session:
        return session.scalar(
            update(TrialRow)
            .where(*_held(trial_id, token), TrialRow.state == TrialState.RUNNING)
            .values(lease_ends_at=CLOCK + TrialRow.lease_seconds)
            .returning(TrialRow.lease_ends_at)
            .execution_options(synchronize_session=False)
        )


def report(database: Database, trial_id: int, token: str, outcome: Outcome) -> bool:
    """Ends an attempt. False means that the token is old, and the outcome was ignored.

    A result sent twice is accepted twice and stored once. Objectives that are not finite make the
    trial infeasible; the wrong number of them raises `InputError` and changes nothing.
    """
    nodes = None if outcome.nodes is None else pack_nodes(outcome.nodes)

    def store(ledger: Ledger, trial: TrialRow) -> None:
        result = _checked(outcome, ledger.study.objectives)
        seconds = result.seconds
        if seconds is None or not 0 <= seconds < math.inf:
            seconds = ledger.now - (trial.started_at or ledger.now)
        trial.seconds = float(seconds)
        if result.details or nodes or trial.errors or trial.failed_on:
            details = plain_json(result.details)
            ledger.session.merge(ResultRow(trial_id=trial.id, details=details, nodes=nodes))
        if result.status == "failed":
            trial.errors += 1
            trial.failed_on = trial.worker
            reason = result.reason or "the simulation failed"
            _retry_or_fail(ledger, trial, reason, give_up=trial.errors >= MAX_ERRORS)
        else:
            if result.status == "completed":
                trial.objectives = [float(value) for value in result.objectives]
                trial.other_dice = _other_dice(ledger.study, result)
            ledger.move(trial, TrialState(result.status), result.reason)
            if trial.refines is None:
                ledger.study.failures_in_a_row = 0
                ledger.settle()
        _note(ledger.session, trial.worker, last_result_at=ledger.now)

    return _end_attempt(database, trial_id, token, store)


def release(database: Database, trial_id: int, token: str) -> bool:
    """Hands a trial back unfinished, which does not count against it."""
    return _end_attempt(database, trial_id, token, _hand_back)


def release_all(database: Database, worker: str) -> None:
    """Hands back the trials of a worker that is known to have gone."""
    _take_back(database, TrialRow.worker == worker, _hand_back)


def expire_leases(database: Database) -> int:
    """Takes back the trials whose leases have run out. Returns how many."""

    def lose(ledger: Ledger, trial: TrialRow) -> None:
        trial.lost_leases += 1
        reason = f"worker {trial.worker} stopped answering"
        _retry_or_fail(ledger, trial, reason, give_up=trial.lost_leases >= MAX_LOST_LEASES)

    return _take_back(database, TrialRow.lease_ends_at < CLOCK, lose)


def _held(trial_id: int, token: str) -> tuple[ColumnElement[bool], ...]:
    return (
        TrialRow.id == (trial_id if 0 < trial_id <= MAX_ID else 0),
        TrialRow.lease_token == plain_text(token),
    )


def _next_for(
    ledger: Ledger, worker: str, engine: str, wanted: list[ColumnElement[bool]]
) -> TrialRow | None:
    if ledger.study.state is StudyState.PAUSED:
        return None
    if ledger.study.state is not StudyState.RUNNING:
        wanted = [*wanted, TrialRow.refines.is_not(None)]
    queued: Select[TrialRow] = (
        select(TrialRow)
        .where(TrialRow.state == TrialState.QUEUED, TrialRow.study_id == ledger.study.id, *wanted)
        .order_by(TrialRow.id)
        .limit(1)
        .with_for_update()
    )
    trial = ledger.session.scalar(queued)
    if trial and trial.failed_on == worker:
        others = ledger.session.scalars(
            select(WorkerRow.engines).where(ALIVE, WorkerRow.name != worker)
        )
        if any(engine in engines for engines in others):
            return ledger.session.scalar(queued.where(TrialRow.failed_on.is_distinct_from(worker)))
    return trial


def _lease(ledger: Ledger, trial: TrialRow, worker: str, slot: int, seconds: float) -> Lease:
    ledger.move(trial, TrialState.RUNNING, trial.reason)
    trial.worker, trial.slot = worker, slot
    trial.attempts += 1
    trial.lease_token = token = secrets.token_hex(16)
    trial.lease_seconds = seconds
    trial.lease_ends_at = ends_at = ledger.now + seconds
    _note(ledger.session, worker, last_claim_at=ledger.now)
    return Lease(ledger.record(), Trial.of(trial), token, ends_at)


def _note(session: Session, worker: str | None, **times: float) -> None:
    statement = update(WorkerRow).where(WorkerRow.name == worker).values(times)
    session.execute(statement.execution_options(synchronize_session=False))


def _end_attempt(
    database: Database, trial_id: int, token: str, end: Callable[[Ledger, TrialRow], None]
) -> bool:
    held = _held(trial_id, token)
    with database.read() as session:
        study_id = session.scalar(select(TrialRow.study_id).where(*held))
    if study_id is None:
        return False
    try:
        with locked(database, study_id) as ledger:
            for trial in ledger.trials(*held):
                if trial.state is TrialState.RUNNING:
                    end(ledger, trial)
                    return True
                return trial.state in (TrialState.COMPLETED, TrialState.INFEASIBLE)
    except NotFoundError:
        pass
    return False


def _take_back(
    database: Database, which: ColumnElement[bool], end: Callable[[Ledger, TrialRow], None]
) -> int:
    running = TrialRow.state == TrialState.RUNNING
    with database.read() as session:
        study_ids = set(session.scalars(select(TrialRow.study_id).where(running, which)))
    count = 0
    for study_id in study_ids:
        try:
            with locked(database, study_id) as ledger:
                for trial in ledger.trials(running, which):
                    end(ledger, trial)
                    count += 1
        except NotFoundError:
            continue
    return count


def _hand_back(ledger: Ledger, trial: TrialRow) -> None:
    ledger.move(trial, TrialState.QUEUED, f"handed back by worker {trial.worker}")


def _retry_or_fail(ledger: Ledger, trial: TrialRow, reason: str, *, give_up: bool) -> None:
    if not give_up:
        ledger.move(trial, TrialState.QUEUED, reason)
        return
    ledger.move(trial, TrialState.FAILED, reason)
    if trial.refines is not None:
        return
    study = ledger.study
    study.failures_in_a_row += 1
    hopeless = study.failures_in_a_row >= min(MAX_FAILURES_IN_A_ROW, study.budget)
    if hopeless and study.state is not StudyState.HALTED:
        cause = f"{study.failures_in_a_row} trials in a row failed; the last: {reason}"
        ledger.set_state(StudyState.HALTED, cause)
    ledger.settle()


def _other_dice(study: StudyRow, outcome: Outcome) -> dict[str, float] | None:
    """The details of an outside program are its own, and may hold anything."""
    if study.engine == EXTERNAL or not (dice := outcome.details.get("dice")):
        return None
    return {it: float(dice[it]) for it in in_order(dice) if it not in study.objectives}


def _checked(outcome: Outcome, names: list[str]) -> Outcome:
    if outcome.status == "infeasible" and not outcome.reason:
        return replace(outcome, reason="the simulator gave no reason")
    if outcome.status != "completed":
        return outcome
    if len(outcome.objectives) != len(names):
        raise InputError(
            f"the study has {len(names)} objectives ({', '.join(names)}), "
            f"but the result has {len(outcome.objectives)}"
        )
    for name, value in zip(names, outcome.objectives, strict=True):
        if not abs(value) <= MAX_MAGNITUDE:
            return replace(outcome, status="infeasible", reason=f"objective {name} is {value:g}")
    return outcome
