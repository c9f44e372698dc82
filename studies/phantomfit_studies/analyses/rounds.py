"""Runs an analysis by adding trials to a completed study, in rounds that the coordinator proposes.

Starting an analysis raises the study's budget by the most trials that it may use, and the unused
part is taken off again at the end. Its plan is stored with each round, so it resumes as a study
does.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol

import numpy as np
from sqlalchemy import select
from threadpoolctl import threadpool_limits

from phantomfit_common.errors import InputError, check_format
from phantomfit_optimizer.algorithm import Array, History, Space
from phantomfit_studies.analyses import findings
from phantomfit_studies.errors import ConflictError
from phantomfit_studies.search_space.optimizer_view import history_of, point_of, study_space
from phantomfit_studies.search_space.spec import MAX_BUDGET
from phantomfit_studies.states import PENDING, StudyState, TrialState
from phantomfit_studies.storage.changes import LockedStudy, locked, point_digest
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import get_study, list_trials
from phantomfit_studies.storage.quotas import require_within
from phantomfit_studies.storage.records import Study, Trial
from phantomfit_studies.storage.tables import AnalysisRow, TrialRow

log = logging.getLogger(__name__)

# The kinds of analysis. Each is also the `origin` of that analysis's trials.
SMOOTH_FRONT, ALTERNATIVE_FITS = "smooth-front", "alternative-fits"
FORMAT = 1
# The states of a study in which an analysis that has not ended goes on, now or after a resume.
_UNENDED = (StudyState.RUNNING, StudyState.PAUSED, StudyState.HALTED)


class Plan(Protocol):
    """The state of an analysis's algorithm, which is stored as JSON between rounds."""

    def advance(self, space: Space, history: History, room: int, rng: np.random.Generator) -> Array:
        """Update the plan and return the next points (k, d), at most `room` of them.

        No points are returned once the analysis has finished.
        """
        ...

    def model_dump(self, *, mode: Literal["json"]) -> dict[str, Any]: ...


@dataclass(frozen=True)
class Analysis:
    """A stored analysis, with its study and the trials that it may use.

    `trials` are all of the study's trials up to the analysis's last one. The analysis's own trials
    start at `first_trial`. `later_trials` counts the completed trials that come after them.
    """

    study: Study
    state: findings.State
    plan: dict[str, Any]
    trials: list[Trial]
    first_trial: int
    under_way: bool = False
    later_trials: int = 0

    @property
    def progress(self) -> findings.Progress:
        ended = TrialState.COMPLETED, TrialState.INFEASIBLE
        return findings.Progress(
            study_id=self.study.id,
            state=self.state,
            simulations=sum(trial.state in ended for trial in self.trials[self.first_trial :]),
            most_simulations=self.plan["request"]["simulations"] if self.plan else 0,
            under_way=self.under_way,
            later_trials=self.later_trials,
        )


def start_analysis(
    database: Database,
    study_id: int,
    kind: str,
    spec: findings.SmoothFrontSpec | findings.AlternativeFitsSpec,
    make_plan: Callable[[Study, History], Plan],
) -> None:
    """Start an analysis of a completed study, which then runs again.

    It replaces the study's earlier analysis of this kind, whose trials stay. While an analysis is
    running, repeating its request changes nothing.
    """
    request, earlier = spec.model_dump(), read_analysis(database, study_id, kind)
    if earlier.state == "running" and earlier.plan["request"] == request:
        return
    study = _finished(get_study(database, study_id))
    history = known_history(study, list_trials(database, study_id))
    if not history.evaluated.any():
        raise ConflictError(f"study {study_id} has no completed trial to analyse")
    if study.budget + spec.simulations > MAX_BUDGET:
        raise InputError(f"a budget can be at most {MAX_BUDGET}")
    plan = make_plan(study, history).model_dump(mode="json")
    with locked(database, study_id) as locked_study:
        study = _finished(locked_study.record())
        for other in locked_study.session.scalars(select(AnalysisRow).filter_by(study_id=study_id)):
            other.until = min(other.until, study.planned)  # It may have been cut short.
        row = AnalysisRow(
            study_id=study_id,
            kind=kind,
            first_trial=study.planned + study.inherited,
            until=study.planned + spec.simulations,
            plan={"format": FORMAT, "request": request, **plan},
        )
        locked_study.session.merge(row)
        locked_study.study.budget = row.until
        require_within(locked_study.session, study.project, "trials")
        locked_study.set_state(StudyState.RUNNING)
        locked_study.settle()


def stop_analysis(database: Database, study_id: int) -> Study:
    """Stop the analysis that is under way, and cancel its unfinished trials.

    The study is then completed again, unless it was extended meanwhile. The analysis keeps what it
    has found so far. A completed study has nothing to stop, and stays as it is.
    """
    with locked(database, study_id) as locked_study:
        study = locked_study.record()
        if study.state is StudyState.COMPLETED:
            return study
        rows = locked_study.session.scalars(select(AnalysisRow).filter_by(study_id=study_id)).all()
        if study.state not in _UNENDED or not any(_stop(locked_study, row) for row in rows):
            raise ConflictError(f"study {study_id} is {study.state}, with no analysis under way")
        study = locked_study.record()
        if study.state is StudyState.HALTED and study.ended == study.budget:
            locked_study.set_state(StudyState.RUNNING)  # A halted study would not settle.
        locked_study.settle()
        return locked_study.record()


def advance_analysis(database: Database, study: Study, trials: Sequence[Trial]) -> bool | None:
    """Add the analysis's next round of trials if one is due, and say whether the study advanced.

    Return None if no analysis is active. No lock is held while the round is computed. If several
    processes compute it at once, the first to finish stores its round.
    """
    with database.read() as session:
        active = AnalysisRow.study_id == study.id, AnalysisRow.until > study.planned
        if (row := session.scalar(select(AnalysisRow).where(*active))) is None:
            return None
        kind, until, stored = row.kind, row.until, row.plan
    if study.queued or study.running:
        return False
    cause, points = None, []
    try:
        plan = _plan(kind, stored)
        space = study_space(study)
        history, room = known_history(study, trials), min(until, study.budget) - study.planned
        rng = np.random.default_rng([study.seed, len(trials)])
        with threadpool_limits(1):
            points = [point_of(study, x) for x in plan.advance(space, history, room, rng)]
        stored = stored | plan.model_dump(mode="json")
    except Exception as error:
        log.exception("study %d: %s failed", study.id, kind)
        cause = f"{kind} failed: {error!r}"

    with locked(database, study.id) as locked_study:
        current, row = (
            locked_study.record(),
            locked_study.session.get(AnalysisRow, (study.id, kind)),
        )
        unchanged = (current.planned, current.budget) == (study.planned, study.budget)
        if not (unchanged and row and row.until == until and current.state is StudyState.RUNNING):
            return False
        if cause:
            locked_study.set_state(StudyState.HALTED, cause)
            return False
        row.plan = stored
        _add_round(locked_study, row, points)
        return True


def read_analysis(database: Database, study_id: int, kind: str) -> Analysis:
    """Read the study's latest analysis of this kind, and work out its state."""
    while True:
        study = get_study(database, study_id)
        with database.read() as session:
            if (row := session.get(AnalysisRow, (study_id, kind))) is None:
                return Analysis(study, "not_started", {}, [], 0)
            plan, first, until = row.plan, row.first_trial, row.until
        check_format(f"the stored {kind} analysis", plan["format"], FORMAT)
        all_trials, end = list_trials(database, study_id), until + study.inherited
        trials, later = all_trials[:end], all_trials[end:]
        # A round that came between these reads would leave the plan behind the trials.
        if get_study(database, study_id).planned == study.planned or study.planned >= until:
            break
    state: findings.State = "completed"
    unfinished = study.planned < until or any(trial.state in PENDING for trial in trials[first:])
    if plan.get("stopped"):
        state, unfinished = "stopped", False
    elif unfinished:
        state = "running" if study.state is StudyState.RUNNING else "stopped"
    elif any(trial.state is TrialState.CANCELLED for trial in trials[first:]):
        state = "stopped"
    under_way = unfinished and study.state in _UNENDED
    later_trials = sum(trial.state is TrialState.COMPLETED for trial in later)
    return Analysis(study, state, plan, trials, first, under_way, later_trials)


def known_history(study: Study, trials: Sequence[Trial]) -> History:
    """Build the optimizer's history, counting failed and cancelled trials as pending.

    Such a trial says nothing about its point, so an analysis must not treat it as infeasible.
    """
    history = history_of(study, trials)
    infeasible = np.array([trial.state is TrialState.INFEASIBLE for trial in trials], dtype=bool)
    return replace(history, pending=~(history.evaluated | infeasible))


def _finished(study: Study) -> Study:
    """Return the study if it is completed, and otherwise raise `ConflictError`."""
    if study.state is not StudyState.COMPLETED:
        raise ConflictError(f"study {study.id} is {study.state}: only a completed one is analysed")
    return study


def _plan(kind: str, stored: dict[str, Any]) -> Plan:
    """Rebuild an analysis's plan from its stored JSON."""
    from phantomfit_optimizer.analyses.alternatives import Alternatives
    from phantomfit_optimizer.analyses.smoothing import Smoothing

    check_format(f"the stored {kind} analysis", stored["format"], FORMAT)
    return Smoothing(**stored) if kind == SMOOTH_FRONT else Alternatives(**stored)


def _add_round(locked_study: LockedStudy, row: AnalysisRow, points: list[dict[str, float]]) -> None:
    """Queue the points that the study does not have yet. If there are none, end the analysis."""
    known = locked_study.known(points)
    new = {point_digest(it): it for it in points if point_digest(it) not in known}
    for point in new.values():
        locked_study.add(point, row.kind)
    if not new:
        _return_unused_budget(locked_study, row)
        locked_study.settle()


def _stop(locked_study: LockedStudy, row: AnalysisRow) -> bool:
    """Stop this analysis if it has not ended, and say whether it had to be stopped."""
    unfinished = locked_study.trials(
        TrialRow.origin == row.kind, TrialRow.number >= row.first_trial, TrialRow.state.in_(PENDING)
    )
    if not unfinished and row.until <= locked_study.record().planned:
        return False
    for trial in unfinished:
        locked_study.move(trial, TrialState.CANCELLED, "the analysis was stopped")
    row.plan = row.plan | {"stopped": True}
    _return_unused_budget(locked_study, row)
    return True


def _return_unused_budget(locked_study: LockedStudy, row: AnalysisRow) -> None:
    """Lower the study's budget by the trials that the analysis has not used."""
    planned = locked_study.record().planned
    unused = max(row.until - planned, 0)
    locked_study.study.budget = max(locked_study.study.budget - unused, planned)
    row.until -= unused
    locked_study.touch()
