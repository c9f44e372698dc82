"""Claims, renews and ends trials, in the same way for workers and for ask and tell.

A lease stays valid until it is taken back, even after its end time. So a worker that could not
reach the database for a while keeps its result, as long as nobody else was given the trial.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from sqlalchemy import ColumnElement, select, update
from sqlalchemy.orm import Session

from phantomfit_anatomy.organs import in_order
from phantomfit_common.errors import InputError
from phantomfit_optimizer.algorithm import MOST_FRUITLESS
from phantomfit_studies.errors import NotFoundError
from phantomfit_studies.life_cycle.claims import Claim, claim_slots
from phantomfit_studies.life_cycle.faults import EligibleWorkers, note_success
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.search_space.spec import MAX_MAGNITUDE
from phantomfit_studies.states import PENDING, StudyState, TrialState
from phantomfit_studies.storage.changes import LockedStudy, locked
from phantomfit_studies.storage.database import CLOCK, Database
from phantomfit_studies.storage.held_work import show_leases
from phantomfit_studies.storage.records import EXTERNAL, RESIMULATION, Lease
from phantomfit_studies.storage.storable import pack_nodes, plain_json, plain_text
from phantomfit_studies.storage.tables import MAX_ID, ResultRow, StudyRow, TrialRow, WorkerRow

MAX_ERRORS = 3
# More than MAX_ERRORS: on a cluster that preempts jobs, a lost lease says little about the point.
MAX_LOST_LEASES = 6
MAX_FAILURES_IN_A_ROW = 5
SAME_OBJECTIVE = 5e-4
"""The most by which a resimulation's objectives may differ from the trial's.

It is a few voxels' worth of Dice, which allows for rounding differences between processors.
"""

_RESULTS = (TrialState.COMPLETED, TrialState.INFEASIBLE)
_RUNNING = TrialRow.state == TrialState.RUNNING
_RENEW = (
    update(TrialRow)
    .where(_RUNNING)
    .values(lease_ends_at=CLOCK + TrialRow.lease_seconds)
    .execution_options(synchronize_session=False)
)

End = Callable[[LockedStudy, TrialRow], None]


class Report(NamedTuple):
    """The outcome of one attempt at a trial, with the token of its lease."""

    trial_id: int
    token: str
    outcome: Outcome


def claim(
    database: Database,
    worker: str,
    engines: Collection[str],
    lease_seconds: float,
    *,
    study_id: int | None = None,
    queued_for: float = 0,
    slot: int = 0,
) -> Lease | None:
    """Lease the next trial for a single slot, or return None if there is none.

    See `claim_slots`.
    """
    wanted = Claim(worker, engines, lease_seconds, study_id, queued_for)
    return next(iter(claim_slots(database, wanted, [slot]).leases), None)


def renew(database: Database, trial_id: int, token: str) -> float | None:
    """Extend a lease and return its new end time. None means that it is over: stop simulating."""
    held = TrialRow.id == _valid(trial_id), TrialRow.lease_token == plain_text(token)
    with database.write() as session:
        return session.scalar(_RENEW.where(*held).returning(TrialRow.lease_ends_at))


def renew_all(session: Session, tokens: Mapping[int, str]) -> set[int]:
    """Renew the leases with these tokens, by trial id. Return the ids of those that are over."""
    if not tokens:
        return set()
    held = select(TrialRow.id).where(
        TrialRow.id.in_(tokens), TrialRow.lease_token.in_(tokens.values()), _RUNNING
    )
    # Skip a locked trial, which is being ended. Waiting for it while holding the locks of other
    # trials could deadlock.
    free = TrialRow.id.in_(held.with_for_update(skip_locked=True))
    missed = tokens.keys() - set(session.scalars(_RENEW.where(free).returning(TrialRow.id)))
    return missed and missed - set(session.scalars(held))


def report(database: Database, trial_id: int, token: str, outcome: Outcome) -> bool:
    """End an attempt with its outcome. Return False if the lease is over and it was ignored.

    A result sent twice is accepted twice and stored once. Objectives that are not finite make the
    trial infeasible. The wrong number of objectives raises `InputError` and changes nothing.
    """
    return report_all(database, [Report(trial_id, token, outcome)])[0]


def report_all(database: Database, reports: Sequence[Report]) -> list[bool]:
    """Report several of one worker's trials of one study in one transaction, as `report` does."""
    ends = [(it.trial_id, it.token, _storing(it.outcome)) for it in reports]
    return _end_attempts(database, ends, then=_note_results)


def rescue(
    database: Database, kept: Report, worker: str, study_created_at: float, point: dict[str, float]
) -> bool | None:
    """Store a result that an outage delayed, even if its lease has passed to another worker.

    Return True if it was stored, False if the trial has already ended or has other parameters, and
    None if the trial is not in this database.
    """
    store = _storing(kept.outcome)
    with database.write() as session:
        locked_study = _lock_study_of(session, kept.trial_id)
        if locked_study is None or locked_study.study.created_at != study_created_at:
            return None
        (trial,) = locked_study.trials(TrialRow.id == kept.trial_id)
        # After a restored backup, the id may belong to another point.
        if trial.state not in PENDING or trial.parameters != point:
            return False
        trial.worker, trial.lease_token = worker, kept.token
        show_leases(session, {trial.id: kept.token})
        store(locked_study, trial)
        return True


def release(database: Database, trial_id: int, token: str) -> bool:
    """Hand a trial back unfinished, which does not count against it."""
    return _end_attempts(database, [(trial_id, token, _hand_back)])[0]


def cut_short(database: Database, trial_id: int, token: str, reason: str) -> bool:
    """Hand back a trial that ran for all of its worker's time, and count that as an error.

    If it did not count, a trial that no worker has time to finish would be retried for ever.
    """

    def end(locked_study: LockedStudy, trial: TrialRow) -> None:
        trial.errors += 1
        locked_study.study.warning = reason
        _retry_or_fail(locked_study, trial, reason, give_up=trial.errors >= MAX_ERRORS)

    return _end_attempts(database, [(trial_id, token, end)])[0]


def release_all(database: Database, worker: str) -> None:
    """Hand back all the trials of a worker that is known to have gone."""
    _take_back(database, TrialRow.worker == worker, _hand_back)


def expire_leases(database: Database, as_of: float | None = None) -> int:
    """Take back the trials whose leases had run out by `as_of`, or by now. Return their number."""

    def lose(locked_study: LockedStudy, trial: TrialRow) -> None:
        trial.lost_leases += 1
        reason = f"worker {trial.worker} stopped answering"
        _retry_or_fail(locked_study, trial, reason, give_up=trial.lost_leases >= MAX_LOST_LEASES)

    return _take_back(database, TrialRow.lease_ends_at < (as_of or CLOCK), lose)


def _valid(trial_id: int) -> int:
    """Return the id, or 0, which matches no row, if it is outside the database's range."""
    return trial_id if 0 < trial_id <= MAX_ID else 0


def _storing(outcome: Outcome) -> End:
    """Return a function that stores the outcome. The nodes are packed before any lock is taken."""
    packed = None if outcome.nodes is None else pack_nodes(outcome.nodes, outcome.arrays)
    return partial(_store, outcome, packed)


def _store(
    outcome: Outcome, nodes: bytes | None, locked_study: LockedStudy, trial: TrialRow
) -> None:
    """Store an attempt's outcome, and complete, retry or fail the trial accordingly."""
    constraints = locked_study.study.constraints or []
    result = checked(outcome, locked_study.study.objectives, constraints)
    seconds = result.seconds
    if seconds is None or not 0 <= seconds < math.inf:
        seconds = locked_study.now - (trial.started_at or locked_study.now)
    trial.seconds = float(seconds)
    if trial.origin == RESIMULATION and result.status == "completed":
        result, nodes = _restore_mesh(locked_study, trial, result, nodes), None
    if result.details or nodes or trial.failed_on:
        row = ResultRow(trial_id=trial.id, details=plain_json(result.details), nodes=nodes)
        if trial.attempts > 1:
            locked_study.session.merge(row)
            locked_study.session.flush()  # A worker may change the row only under its lease.
        else:
            locked_study.session.add(row)
    if result.status == "failed":
        reason = result.reason or "the simulation failed"
        eligible = EligibleWorkers(locked_study.session, trial.worker, locked_study.study.engine)
        trial.errors += eligible.note_failure(trial, plain_text(reason))
        _retry_or_fail(locked_study, trial, reason, give_up=trial.errors >= MAX_ERRORS)
        return
    if result.status == "completed" and constraints:
        result = _judge_constraints(locked_study.study, trial, result)
    if result.status == "completed":
        trial.objectives = [float(value) for value in result.objectives]
        trial.other_dice = _other_dice(locked_study.study, result)
    locked_study.move(trial, TrialState(result.status), result.reason)
    locked_study.study.warning = None
    if trial.refines is None:
        locked_study.study.failures_in_a_row = 0
        locked_study.settle()
        _halt_if_fruitless(locked_study, trial)


def _judge_constraints(study: StudyRow, trial: TrialRow, result: Outcome) -> Outcome:
    """Record all outputs on the trial, and return the result without its constraints.

    If a constraint is above 0, the result is made infeasible instead.
    """
    constraints = study.constraints or []
    names = study.objectives + constraints
    trial.outputs = outputs = dict(zip(names, map(float, result.objectives), strict=True))
    if broken := [f"{it} is {outputs[it]:.4g}" for it in constraints if outputs[it] > 0]:
        return replace(result, status="infeasible", reason=f"above 0: {', '.join(broken)}")
    return replace(result, objectives=result.objectives[: len(study.objectives)])


def _halt_if_fruitless(locked_study: LockedStudy, last: TrialRow) -> None:
    """Halt the study if none of its first `MOST_FRUITLESS` trials gave any numbers.

    This happens only at that exact count, so that a user who knows better can resume.
    """
    study = locked_study.study
    if (
        study.infeasible != MOST_FRUITLESS
        or study.completed
        or study.state is not StudyState.RUNNING
    ):
        return
    valued = TrialRow.objectives.is_not(None) | TrialRow.outputs.is_not(None)
    if not locked_study.session.scalar(
        select(TrialRow.id).filter_by(study_id=study.id).where(valued)
    ):
        reason = f"none of its first {MOST_FRUITLESS} trials gave numbers; the last: {last.reason}"
        locked_study.set_state(StudyState.HALTED, reason)


def _restore_mesh(
    locked_study: LockedStudy, again: TrialRow, result: Outcome, nodes: bytes | None
) -> Outcome:
    """Store a resimulation's mesh as the original trial's, if the scores still match.

    Otherwise return the result as infeasible, since the engine may have changed in the meantime.
    """
    (trial,) = locked_study.trials(TrialRow.number == again.refines)
    gap = max(abs(a - b) for a, b in zip(trial.objectives or (), result.objectives, strict=True))
    if nodes is None or gap > SAME_OBJECTIVE:
        cause = "no mesh" if nodes is None else f"scores that differ from the trial's by {gap:.2g}"
        return replace(result, status="infeasible", reason=f"the engine now gives {cause}")
    stored = update(ResultRow).filter_by(trial_id=trial.id).values(nodes=nodes, dropped=False)
    locked_study.session.execute(stored)
    return result


def _note_results(locked_study: LockedStudy, trials: list[TrialRow]) -> None:
    """Update the record of the worker that reported these trials, noting whether it works."""
    # An outside program chooses its own name, so it is no worker even if it uses a worker's name.
    if locked_study.study.engine == EXTERNAL:
        return
    if (
        worker := locked_study.session.get(WorkerRow, trials[0].worker, with_for_update=True)
    ) is None:
        return
    worker.last_result_at = locked_study.now
    if ran := [trial for trial in trials if trial.state in _RESULTS]:
        note_success(locked_study, worker, ran)
    else:
        worker.succeeded_on = None


def _lock_study_of(session: Session, trial_id: int) -> LockedStudy | None:
    """Lock the study that owns the trial, or return None if there is no such trial.

    The look-up is part of the transaction that writes. A lagging standby might not know the lease,
    and the result would be dropped as late. This way the standby refuses, and the result waits.
    """
    owner = select(TrialRow.study_id).where(TrialRow.id == _valid(trial_id)).scalar_subquery()
    study = session.scalar(select(StudyRow).where(StudyRow.id == owner).with_for_update())
    return LockedStudy(session, study) if study else None


def _end_attempts(
    database: Database,
    ends: Sequence[tuple[int, str, End]],
    then: Callable[[LockedStudy, list[TrialRow]], None] = lambda *_: None,
) -> list[bool]:
    """End attempts at one study's trials in one transaction, and say whether each was accepted.

    Each of `ends` has a trial's id, its lease's token and the function that ends it. `then` is
    called with the trials that were ended.
    """
    with database.write() as session:
        if (locked_study := _lock_study_of(session, ends[0][0])) is None:
            return [False] * len(ends)
        rows = {it.id: it for it in locked_study.trials(TrialRow.id.in_([end[0] for end in ends]))}
        show_leases(session, {trial_id: token for trial_id, token, _ in ends if trial_id in rows})
        accepted, ended = [], []
        for trial_id, token, end in ends:
            trial = rows[trial_id]
            held = trial.lease_token == token
            accepted.append(held and trial.state in (TrialState.RUNNING, *_RESULTS))
            if held and trial.state is TrialState.RUNNING:
                end(locked_study, trial)
                ended.append(trial)
        if ended:
            then(locked_study, ended)
        return accepted


def _take_back(database: Database, which: ColumnElement[bool], end: End) -> int:
    """Apply `end` to each running trial that matches `which`, and return their number."""
    with database.read() as session:
        study_ids = set(session.scalars(select(TrialRow.study_id).where(_RUNNING, which)))
    count = 0
    for study_id in study_ids:
        try:
            with locked(database, study_id) as locked_study:
                for trial in locked_study.trials(_RUNNING, which):
                    end(locked_study, trial)
                    count += 1
        except NotFoundError:
            continue
    return count


def _hand_back(locked_study: LockedStudy, trial: TrialRow) -> None:
    locked_study.move(trial, TrialState.QUEUED, f"handed back by worker {trial.worker}")


def _retry_or_fail(
    locked_study: LockedStudy, trial: TrialRow, reason: str, *, give_up: bool
) -> None:
    """Queue the trial again, or fail it if `give_up`. Too many failures in a row halt the study."""
    if not give_up:
        locked_study.move(trial, TrialState.QUEUED, reason)
        return
    locked_study.move(trial, TrialState.FAILED, reason)
    if trial.refines is not None:
        return
    study = locked_study.study
    study.failures_in_a_row += 1
    hopeless = study.failures_in_a_row >= min(MAX_FAILURES_IN_A_ROW, study.budget)
    if hopeless and study.state is not StudyState.HALTED:
        count = study.failures_in_a_row
        which = f"{count} trials in a row failed; the last" if count > 1 else "its trial failed"
        locked_study.set_state(StudyState.HALTED, f"{which}: {reason}")
    locked_study.settle()


def _other_dice(study: StudyRow, outcome: Outcome) -> dict[str, float] | None:
    """Return the Dice scores of the organs that are not objectives, from the outcome's details.

    The details from an outside program are ignored, since they may hold anything.
    """
    if study.engine == EXTERNAL or not (dice := outcome.details.get("dice")):
        return None
    return {it: float(dice[it]) for it in in_order(dice) if it not in study.objectives}


def checked(outcome: Outcome, objectives: list[str], constraints: list[str]) -> Outcome:
    """Check an outcome against the study's outputs, and return it as it will be stored.

    A value that is not finite, or is too large, makes it infeasible. The wrong number of values
    raises `InputError`.
    """
    if outcome.status == "infeasible" and not outcome.reason:
        return replace(outcome, reason="the simulator gave no reason")
    if outcome.status != "completed":
        return outcome
    names = [f"objective {it}" for it in objectives] + [f"constraint {it}" for it in constraints]
    if len(outcome.objectives) != len(names):
        wanted = f"{len(objectives)} objectives ({', '.join(objectives)})"
        if constraints:
            wanted += f" and {len(constraints)} constraints ({', '.join(constraints)})"
        raise InputError(f"the study has {wanted}, but the result has {len(outcome.objectives)}")
    for name, value in zip(names, outcome.objectives, strict=True):
        if not abs(value) <= MAX_MAGNITUDE:
            return replace(outcome, status="infeasible", reason=f"{name} is {value:g}")
    return outcome
