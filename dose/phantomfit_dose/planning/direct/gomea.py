"""Runs MO-GOMEA on dwell times, with the settings of Maree 2021, section 7.6.4.

It departs from the published method in two ways. A change is centred on the plan that it is made
to, not on its cluster's mean, since the limit on neighbouring dwell times would cut most of that
jump off. Also, a linkage set's spread follows the share of its changes that are kept.
"""

from concurrent.futures import Executor
from functools import partial

import numpy as np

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
from phantomfit_dose.planning.indices import Goals, focused, measure, objectives
from phantomfit_dose.planning.problem import Problem
from phantomfit_dose.tg43 import Singles
from phantomfit_optimizer.indicators import front_mask

POPULATION, CLUSTERS, ARCHIVE = 96, 5, 1250

# A member that the archive has dominated for so many generations is replaced by an elite.
_PATIENCE = 3
# The number of members in one thread's task.
_TASK = 8
_FIRST_SPREAD = 0.3


class Archive:
    """The non-dominated `plans` (k, n) so far and their objectives `f` (k, 2), by rising LCI."""

    def __init__(self, plans: Array, f: Array) -> None:
        self.plans, self.f = plans[:0], f[:0]
        self.add(plans, f)

    def add(self, plans: Array, f: Array) -> None:
        """Add plans, drop the dominated ones, and thin the rest to at most `ARCHIVE`."""
        plans, f = np.vstack([self.plans, plans]), np.vstack([self.f, f])
        rows = np.flatnonzero(front_mask(-f))
        rows = rows[np.unique(f[rows, 0], return_index=True)[1]]
        rows = rows[evenly(f[rows], ARCHIVE)] if len(rows) > ARCHIVE else rows
        self.plans, self.f = plans[rows], f[rows]


def evenly(f: Array, count: int) -> Indices:
    """Pick `count` rows, perhaps with repeats, at equal distances along a sorted front (k, 2)."""
    steps = np.linalg.norm(np.diff(f, axis=0) / np.maximum(np.ptp(f, axis=0), 1e-12), axis=1)
    along = np.concatenate([[0.0], np.cumsum(steps)])
    return np.searchsorted(along, np.linspace(0, along[-1], count)).clip(max=len(f) - 1)


def evolve(
    problem: Problem, plans: Array, budget: Budget, pool: Executor, rng: np.random.Generator
) -> Archive:
    """Evolve a population of `plans` (k, n) that keep the limits, within the budget."""
    goals, dwelling = problem.goals, DwellArrays.of(problem)
    plans, linkage = plans.copy(), linkage_by_distance(problem.positions)
    f = problem.focused(plans)
    archive, stalls = Archive(plans, f), np.zeros(len(plans), int)
    spreads, means = np.full((CLUSTERS, linkage.sets), _FIRST_SPREAD), None

    def mix(rows: Indices, own: np.random.Generator) -> tuple[Array, Array, Array]:
        kept = np.zeros_like(spreads)
        members, scores = plans[rows], f[rows]
        # Computed afresh, so that the rounding of partial updates does not build up.
        doses = problem.doses(members)
        state = members[:, None].copy(), doses[:, None].copy(), problem.figures(doses), scores
        model = gaussians, linkage, dwelling, goals
        found = _mix(*state, clusters[rows], *model, problem.corner, archive.f, kept, own)
        plans[rows], f[rows] = found[0], scores
        return found[1], found[2], kept

    while means is None or not budget.is_spent:
        clusters, selected = _clusters(plans, f, goals.scales)
        before, means = means, selected.mean(axis=1)
        shift = means - (means if before is None else before)
        gaussians = Gaussians((selected - means[:, None])[:, :, None], shift[:, None], spreads)
        groups = np.array_split(np.arange(len(plans)), -(-len(plans) // _TASK))
        tasks = [partial(mix, *it) for it in zip(groups, rng.spawn(len(groups)), strict=True)]
        elites, scores, kept = zip(*budget.run_tasks(pool, tasks), strict=True)
        archive.add(np.vstack(elites), np.vstack(scores))
        spreads = adapted(spreads, np.sum(kept, axis=0) / np.bincount(clusters)[:, None])
        # Forced improvement: a member that stays dominated is replaced by a plan of the archive.
        beaten = np.array([(archive.f > own).all(axis=1).any() for own in f])
        stalls = np.where(beaten, stalls + 1, 0)
        places = evenly(archive.f, len(plans))[np.argsort(np.argsort(_places(f, goals.scales)))]
        stalled = stalls > _PATIENCE + rng.integers(0, _PATIENCE + 1, len(plans))
        plans[stalled], f[stalled] = archive.plans[places[stalled]], archive.f[places[stalled]]
        stalls[stalled] = 0
    return archive


def _places(f: Array, scales: Array) -> Array:
    """Give each plan a position (k,) along the front, which rises from sparing to coverage."""
    return np.asarray(f[:, 0] / scales[0] - f[:, 1] / scales[1])


def _clusters(plans: Array, f: Array, scales: Array) -> tuple[Indices, Array]:
    """Assign each member to a cluster along the front, and select the best plans near each.

    The selections (c, m, n) have m plans for each of c clusters, and may overlap.
    """
    beaten_by = ((f[:, None] <= f).all(axis=2) & (f[:, None] < f).any(axis=2)).sum(axis=1)
    places = _places(f, scales)
    clusters = np.argsort(np.argsort(places)) * CLUSTERS // len(f)
    reach = min(2 * len(f) // CLUSTERS, len(f))
    selected = []
    for cluster in range(CLUSTERS):
        near = np.argsort(np.abs(places - np.median(places[clusters == cluster])))[:reach]
        selected.append(plans[near[np.argsort(beaten_by[near])[: round(SELECTED * reach)]]])
    return clusters, np.array(selected)


@compiled_fast
def _mix(
    plans: Array,
    doses: Singles,
    figures: Array,
    f: Array,
    clusters: Indices,
    gaussians: Gaussians,
    linkage: Linkage,
    dwelling: DwellArrays,
    goals: Goals,
    corner: Array,
    front: Array,
    kept: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """Vary each member (k, 1, n) on each linkage set, and keep the changes that help.

    A change is kept if it dominates the member, or if neither the member nor the `front` dominates
    it. The result is the members' plans, the new elites, and the elites' objectives.
    """
    sets = len(linkage.starts) - 1
    elites, scores = np.empty((sets * len(f), plans.shape[2])), np.empty((sets * len(f), 2))
    trial, dose, tried = plans[0].copy(), doses[0].copy(), figures[0].copy()
    totals, lcis, count = np.empty_like(dose[0]), front[:, 0].copy(), 0
    for s in np.argsort(rng.random(sets)):
        changed = linkage.dwells[linkage.starts[s] : linkage.starts[s + 1]]
        for k in range(len(f)):
            copy(plans[k], trial)
            copy(doses[k], dose)
            copy(figures[k], tried)
            spread = gaussians.spreads[clusters[k], s]
            vary(trial, dose, changed, gaussians, clusters[k], spread, dwelling, rng)
            measure(dose[0], goals, totals, tried)
            lci, lsi = objectives(goals, tried)
            lci, lsi = focused(lci, lsi, corner, goals.scales)
            if lci <= f[k, 0] and lsi <= f[k, 1]:
                continue
            rival = np.searchsorted(lcis, lci)
            elite = rival == len(front) or front[rival, 1] < lsi
            if elite:
                copy(trial[0], elites[count])
                scores[count, 0], scores[count, 1] = lci, lsi
                count += 1
            if elite or (lci >= f[k, 0] and lsi >= f[k, 1]):
                copy(trial, plans[k])
                copy(dose, doses[k])
                copy(tried, figures[k])
                f[k, 0], f[k, 1] = lci, lsi
                kept[clusters[k], s] += 1
    return plans[:, 0], elites[:count], scores[:count]
