"""BezEA (Maree 2021, 7.6.3) evolves a Bézier curve of plans that lie near the front.

Dose is linear in the control plans, so only their doses are updated. If the control plans keep the
limits on dwell times, so does every plan on the curve. That is why the search is over the times
themselves, and not their square roots.
"""

from concurrent.futures import Executor
from functools import partial

import numpy as np
from scipy.stats import binom

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.compiled import compiled_fast
from phantomfit_dose.planning.direct.budget import Budget
from phantomfit_dose.planning.direct.mixing import (
    SELECTED,
    DwellArrays,
    Gaussians,
    Linkage,
    adapted,
    copy,
    linkage_by_distance,
    vary,
)
from phantomfit_dose.planning.indices import Goals, measure, objectives
from phantomfit_dose.planning.problem import Problem
from phantomfit_dose.tg43 import Singles

CONTROLS, PLANS = 3, 10

# Far fewer than the published 38 for each control plan, since the search starts on a good curve.
_POPULATION = 12
_FIRST_SPREAD = 0.3
# The weight of a penalty that draws a plan towards the front if it adds no hypervolume.
_PULL = 0.01


def bernstein(count: int) -> Array:
    """Compute the Bernstein weights (count, CONTROLS) of plans at even steps along a curve."""
    steps = np.linspace(0, 1, count)[:, None]
    return np.asarray(binom.pmf(np.arange(CONTROLS), CONTROLS - 1, steps))


def evolve_curve(
    problem: Problem, controls: Array, budget: Budget, pool: Executor, rng: np.random.Generator
) -> Array:
    """Raise the hypervolume of the curve with `controls` (q, n), and return the best controls."""
    dwelling = DwellArrays.of(problem)
    linkage, basis = linkage_by_distance(problem.positions), bernstein(PLANS).astype(np.float32)
    curves, volumes = np.repeat(controls[None], _POPULATION, 0), np.full(_POPULATION, -np.inf)
    spreads, mean = np.full((1, linkage.sets), _FIRST_SPREAD), controls

    def mix(member: int, own: np.random.Generator) -> Indices:
        kept = np.zeros(linkage.sets, np.int64)
        volumes[member] = _mix(
            *(curves[member], problem.doses(curves[member]), basis, gaussians, linkage),
            *(dwelling, problem.goals, problem.corner, kept, own),
        )
        return kept

    while True:
        order = np.argsort(-volumes)
        selected = curves[order[: round(SELECTED * _POPULATION)]]
        before, mean = mean, selected.mean(axis=0)
        gaussians = Gaussians((selected - mean)[None], (mean - before)[None], spreads)
        worst = order[-len(selected) :]
        curves[worst], volumes[worst] = selected, volumes[order[: len(selected)]]
        members = enumerate(rng.spawn(_POPULATION))
        kept = budget.run_tasks(pool, [partial(mix, *member) for member in members])
        spreads = adapted(spreads, np.mean(kept, axis=0))
        if budget.is_spent:
            return np.asarray(curves[volumes.argmax()])


@compiled_fast
def _mix(
    controls: Array,
    doses: Singles,
    basis: Singles,
    gaussians: Gaussians,
    linkage: Linkage,
    dwelling: DwellArrays,
    goals: Goals,
    corner: Array,
    kept: Indices,
    rng: np.random.Generator,
) -> float:
    """Vary one curve in place on each linkage set, and keep the changes that improve it.

    It returns the curve's hypervolume. `kept` (sets,) is set to 1 where a change was kept.
    """
    figures, trial, tried = np.zeros((len(basis), len(goals.gy))), controls.copy(), doses.copy()
    best = _hypervolume(doses, basis, goals, corner, figures)
    for s in np.argsort(rng.random(len(kept))):
        changed = linkage.dwells[linkage.starts[s] : linkage.starts[s + 1]]
        copy(controls, trial)
        copy(doses, tried)
        vary(trial, tried, changed, gaussians, 0, gaussians.spreads[0, s], dwelling, rng)
        volume = _hypervolume(tried, basis, goals, corner, figures)
        if volume > best:
            best, kept[s] = volume, 1
            copy(trial, controls)
            copy(tried, doses)
    return best


@compiled_fast
def _hypervolume(
    doses: Singles, basis: Singles, goals: Goals, corner: Array, figures: Array
) -> float:
    """Compute a curve's hypervolume above `corner`, from its control plans' `doses` (q, p).

    Plans are taken in the curve's order, from most coverage to most sparing. One that does not
    raise the LSI, or lies below the corner, adds a small penalty instead.
    """
    dose, totals = np.empty((2, doses.shape[1]), np.float32)
    volume, reached = 0.0, corner[1]
    for k in range(len(basis) - 1, -1, -1):
        dose[:] = 0
        for q in range(len(doses)):
            weight, own = basis[k, q], doses[q]
            for p in range(len(dose)):
                dose[p] += weight * own[p]
        measure(dose, goals, totals, figures[k])
        lci, lsi = objectives(goals, figures[k])
        if lci > corner[0] and lsi > reached:
            volume, reached = volume + (lci - corner[0]) * (lsi - reached), lsi
        else:
            short = min(lci - corner[0], 0.0) * goals.scales[1]
            volume += _PULL * (short + min(lsi - reached, 0.0) * goals.scales[0])
    return volume
