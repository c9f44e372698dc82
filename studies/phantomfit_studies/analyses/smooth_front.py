"""Fits one curve to a study's front, along which parameters and anatomy change gradually."""

from functools import partial
from typing import Literal

import numpy as np

from phantomfit_common.errors import InputError
from phantomfit_optimizer.algorithm import Array, History, Indices
from phantomfit_optimizer.analyses.smoothing import Smoothing, values_at
from phantomfit_optimizer.indicators import front_mask, hypervolume
from phantomfit_optimizer.indicators.solution_sets import smoothness
from phantomfit_optimizer.indicators.uncrowded import navigable
from phantomfit_optimizer.problems import get_problem
from phantomfit_optimizer.sets.search import reference_point, rows_of
from phantomfit_studies.analyses import findings, rounds
from phantomfit_studies.search_space.optimizer_view import point_of, search_space
from phantomfit_studies.states import TrialState
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.records import Study, Trial


def start_smooth_front(database: Database, study_id: int, spec: findings.SmoothFrontSpec) -> None:
    """Start fitting a curve to a completed study's front, which adds trials to the study."""
    rounds.start_analysis(database, study_id, rounds.SMOOTH_FRONT, spec, partial(_plan, spec))


def get_smooth_front(database: Database, study_id: int) -> findings.SmoothFront:
    """Report the latest curve, with the smoothness and hypervolume before and after smoothing."""
    analysis = rounds.read_analysis(database, study_id, rounds.SMOOTH_FRONT)
    report, study = findings.SmoothFront(**dict(analysis.progress)), analysis.study
    if analysis.state == "not_started":
        return report
    plan, history = Smoothing(**analysis.plan), rounds.known_history(study, analysis.trials)
    space, reference = search_space(study.variables, 2), np.array(plan.reference_point)
    front = np.flatnonzero(front_mask(history.f[: analysis.first_trial]))
    front = front[np.argsort(history.f[front, 0])]
    before = hypervolume(history.f[front], reference)
    found: dict[str, object] = {
        "smoothness_before": _smoothness(space.to_unit(history.x[front])),
        "hypervolume_before": before,
        "reference_point": plan.reference_point,
    }
    if plan.curve:
        x = np.array(plan.curve.x)
        f, rows = values_at(history, x), rows_of(x, history.x)
        walked = _curve_front(f, reference)
        found["control_points"] = [point_of(study, np.array(it)) for it in plan.curve.control]
        found["points"] = [
            _point(
                study,
                index / (len(x) - 1),
                x[index],
                analysis.trials[row] if row >= 0 else None,
                plan.curve.predicted[index],
                on_front=index in walked,
                beaten=bool(((f <= f[index]).all(axis=1) & (f < f[index]).any(axis=1)).any()),
            )
            for index, row in enumerate(rows)
        ]
        if len(walked):
            found["smoothness"] = _smoothness(space.to_unit(x[walked]))
            found["hypervolume"] = after = hypervolume(f[walked], reference)
            found["hypervolume_kept"] = after / before if before else None
    return report.model_copy(update=found)


def _curve_front(f: Array, reference: Array) -> Indices:
    """Return the rows of a curve's objectives (p, 2) that follow its front in order.

    The surrogate decides which end of a curve comes first, and the simulations may find the
    opposite. So the curve is walked from either end, and the walk with more hypervolume counts.
    """
    forwards = navigable(f, reference)
    backwards = len(f) - 1 - navigable(f[::-1].copy(), reference)
    return max(forwards, backwards, key=lambda rows: hypervolume(f[rows], reference))


def _smoothness(x: Array) -> float | None:
    """Return the smoothness of points (k, d), or None for fewer than the three that it needs."""
    return smoothness(x) if len(x) >= 3 else None


def _plan(spec: findings.SmoothFrontSpec, study: Study, history: History) -> Smoothing:
    """Make the analysis's initial plan. It needs two objectives and continuous variables."""
    if len(study.objectives) != 2:
        raise InputError(
            f"study {study.id} has {len(study.objectives)} objectives: a smooth front needs 2"
        )
    if names := [it.name for it in study.variables if (it.integer or it.choices) and not it.fixed]:
        raise InputError(f"{names[0]} changes in steps, so no smooth curve runs through it")
    return Smoothing(
        points=spec.points or min(findings.CURVE_POINTS, spec.simulations),
        control_points=spec.control_points,
        reference_point=_reference(study, history.f[history.evaluated]).tolist(),
    )


def _reference(study: Study, f: Array) -> Array:
    """Choose the hypervolume's reference point (2,) for the objectives `f` (n, 2).

    This is the point that the study's hypervolume curve uses. If the study has no fixed point, or
    no trial dominates it, one is derived from `f`.
    """
    if study.case_id is not None:
        usual = np.ones(2)  # A Dice of 0.
    elif study.problem is not None:
        usual = get_problem(study.problem, len(study.variables)).reference_point
    else:
        return reference_point(None, f)
    return usual if hypervolume(f, usual) else reference_point(None, f)


def _point(
    study: Study,
    position: float,
    x: Array,
    trial: Trial | None,
    predicted: list[float],
    *,
    on_front: bool,
    beaten: bool,
) -> findings.CurvePoint:
    """Describe one point of the curve, by its trial's result or else by the prediction."""
    source: Literal["simulated", "predicted", "infeasible"] = "predicted"
    objectives: list[float] | None = predicted
    if trial and trial.state in (TrialState.COMPLETED, TrialState.INFEASIBLE):
        source, objectives = "simulated" if trial.objectives else "infeasible", trial.objectives
    dice = None
    if objectives and study.case_id is not None:
        objectives = np.clip(objectives, 0, 1).tolist()  # A prediction may lie outside 0 to 1.
        dice = {name: 1 - it for name, it in zip(study.objectives, objectives, strict=True)}
    return findings.CurvePoint(
        position=position,
        parameters=trial.parameters if trial else point_of(study, x),
        source=source,
        trial=trial.number if trial else None,
        objectives=objectives,
        dice=dice,
        on_front=on_front,
        beaten=beaten and source == "simulated",
    )
