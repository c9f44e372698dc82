"""Claiming, renewing and ending trials: the same for workers and for ask and tell.

A lease holds until it is taken back, even past its end. So a worker that could not reach the
database for a while keeps its result, as long as nobody else was given the trial.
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
"""A few voxels' worth of Dice, for the last bits of another processor's arithmetic."""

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
    """`claim_slots` for one slot."""
    wanted = Claim(worker, engines, lease_seconds, study_id, queued_for)
    return next(iter(claim_slots(database, wanted, [slot]).leases), None)


def renew(database: Database, trial_id: int, token: str) -> float | None:
    """The lease's new end. None means that it is over: stop simulating."""
    held = TrialRow.id == _valid(trial_id), TrialRow.lease_token == plain_text(token)
    with database.write() as session:
        return session.scalar(_RENEW.where(*held).returning(TrialRow.lease_ends_at))


def renew_all(session: Session, tokens: Mapping[int, str]) -> set[int]:
    """Takes the leases' tokens by trial id, and returns the ids of those that are over."""
    if not tokens:
        return set()
    held = select(TrialRow.id).where(
        TrialRow.id.in_(tokens), TrialRow.lease_token.in_(tokens.values()), _RUNNING
    )
    # A locked trial is just being ended. Waiting for it with others locked could deadlock.
    free = TrialRow.id.in_(held.with_for_update(skip_locked=True))
    missed = tokens.keys() - set(session.scalars(_RENEW.where(free).returning(TrialRow.id)))
    return missed and missed - set(session.scalars(held))


def report(database: Database, trial_id: int, token: str, outcome: Outcome) -> bool:
    """Ends an attempt. False means that the token is old, and the outcome was ignored.

    A result sent twice is accepted twice and stored once. Objectives that are not finite make the
    trial infeasible; the wrong number of them raises `InputError` and changes nothing.
    """
    return report_all(database, [Report(trial_id, token, outcome)])[0]


def report_all(database: Database, reports: Sequence[Report]) -> list[bool]:
    """`report` for one worker's trials of one study, in one transaction."""
    ends = [(it.trial_id, it.token, _storing(it.outcome)) for it in reports]
    return _end_attempts(database, ends, then=_note_results)


def rescue(
    database: Database, kept: Report, worker: str, study_created_at: float, point: dict[str, float]
) -> bool | None:
    """Stores a result that an outage kept from the database, even if its lease has since passed to
    another worker. False if the trial has ended otherwise; None if it is not of this database.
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
    """Hands a trial back unfinished, which does not count against it."""
    return _end_attempts(database, [(trial_id, token, _hand_back)])[0]


def cut_short(database: Database, trial_id: int, token: str, reason: str) -> bool:
    """Hands back a trial that had all of its worker's time. That counts, or it would never end."""

    def end(locked_study: LockedStudy, trial: TrialRow) -> None:
        trial.errors += 1
        locked_study.study.warning = reason
        _retry_or_fail(locked_study, trial, reason, give_up=trial.errors >= MAX_ERRORS)

    return _end_attempts(database, [(trial_id, token, end)])[0]


def release_all(database: Database, worker: str) -> None:
    """Hands back the trials of a worker that is known to have gone."""
    _take_back(database, TrialRow.worker == worker, _hand_back)


def expire_leases(database: Database, as_of: float | None = None) -> int:
    """Takes back the trials whose leases have run out, or had by `as_of`. Returns how many."""

    def lose(locked_study: LockedStudy, trial: TrialRow) -> None:
        trial.lost_leases += 1
        reason = f"worker {trial.worker} stopped answering"
        _retry_or_fail(locked_study, trial, reason, give_up=trial.lost_leases >= MAX_LOST_LEASES)

    return _take_back(database, TrialRow.lease_ends_at < (as_of or CLOCK), lose)


def _valid(trial_id: int) -> int:
    return trial_id if 0 < trial_id <= MAX_ID else 0


def _storing(outcome: Outcome) -> End:
    """The nodes are packed now, before any lock is taken."""
    packed = None if outcome.nodes is None else pack_nodes(outcome.nodes, outcome.arrays)
    return partial(_store, outcome, packed)


def _store(
    outcome: Outcome, nodes: bytes | None, locked_study: LockedStudy, trial: TrialRow
) -> None:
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
    constraints = study.constraints or []
    names = study.objectives + constraints
    trial.outputs = outputs = dict(zip(names, map(float, result.objectives), strict=True))
    if broken := [f"{it} is {outputs[it]:.4g}" for it in constraints if outputs[it] > 0]:
        return replace(result, status="infeasible", reason=f"above 0: {', '.join(broken)}")
    return replace(result, objectives=result.objectives[: len(study.objectives)])


def _halt_if_fruitless(locked_study: LockedStudy, last: TrialRow) -> None:
    """Once only, so that a user who knows better can resume."""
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
    """Only a mesh with the stored scores is the trial's: the engine may have changed since."""
    (trial,) = locked_study.trials(TrialRow.number == again.refines)
    gap = max(abs(a - b) for a, b in zip(trial.objectives or (), result.objectives, strict=True))
    if nodes is None or gap > SAME_OBJECTIVE:
        cause = "no mesh" if nodes is None else f"scores that differ from the trial's by {gap:.2g}"
        return replace(result, status="infeasible", reason=f"the engine now gives {cause}")
    stored = update(ResultRow).filter_by(trial_id=trial.id).values(nodes=nodes, dropped=False)
    locked_study.session.execute(stored)
    return result


def _note_results(locked_study: LockedStudy, trials: list[TrialRow]) -> None:
    # An outside program names itself as it likes, and is no worker even if it has one's name.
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
    """Looks in the same transaction that writes. A standby that lags might not know the lease, and
    a result would be dropped as late; this way it refuses, and the result waits.
    """
    owner = select(TrialRow.study_id).where(TrialRow.id == _valid(trial_id)).scalar_subquery()
    study = session.scalar(select(StudyRow).where(StudyRow.id == owner).with_for_update())
    return LockedStudy(session, study) if study else None


def _end_attempts(
    database: Database,
    ends: Sequence[tuple[int, str, End]],
    then: Callable[[LockedStudy, list[TrialRow]], None] = lambda *_: None,
) -> list[bool]:
    """Each of `ends` has a trial's id and a token. `then` gets the trials that were ended."""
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
    """The details of an outside program are its own, and may hold anything."""
    if study.engine == EXTERNAL or not (dice := outcome.details.get("dice")):
        return None
    return {it: float(dice[it]) for it in in_order(dice) if it not in study.objectives}


def checked(outcome: Outcome, objectives: list[str], constraints: list[str]) -> Outcome:
    """As it is stored, for a study with these outputs. Raises `InputError`."""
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
