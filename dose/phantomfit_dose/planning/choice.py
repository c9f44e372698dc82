"""Selects a few plans of the front for the planner, and rescores them beside the file's plan."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from phantomfit_anatomy.grid import Array
from phantomfit_dose.planning.direct.bezea import bernstein
from phantomfit_dose.planning.direct.gomea import evenly
from phantomfit_dose.planning.implant import Implant
from phantomfit_dose.planning.problem import RESOLUTION_S, Problem
from phantomfit_dose.planning.scoring import Scored, score
from phantomfit_optimizer.indicators import front_mask

OFFERED, SLIDER_STEPS = 25, 21

_RESCORED = 60
# The search's corner goes below the file's own plan by `_BEYOND` of the scales of LCI and LSI, but
# no lower than `_FURTHEST` times the protocol's corner.
_FURTHEST, _BEYOND = 3.0, 0.1


@dataclass(frozen=True, eq=False)
class Choice:
    """The scored plans that are offered to the planner.

    `clinical` is the file's own plan, if it has dwell times. `front` holds plans from the search's
    front, and `smooth` plans along its Bézier curve. Both run from sparing to coverage. `rows`
    holds the index of each plan of `front` among the search's plans.
    """

    implant: Implant
    clinical: Scored | None
    front: list[Scored]
    rows: list[int]
    smooth: list[Scored]

    def beats_clinical(self, plan: Scored) -> bool:
        """Tell whether a plan dominates the file's own plan in LCI and LSI."""
        if (own := self.clinical) is None:
            return False
        return (
            min(plan.lci - own.lci, plan.lsi - own.lsi)
            >= 0
            < plan.lci + plan.lsi - own.lci - own.lsi
        )

    @property
    def suggested(self) -> Scored:
        """The plan whose worse index is best, among the most acceptable ones.

        Keeping the hard limits comes first, then meeting every aim, then beating the file's plan.
        """
        plans = [plan for plan in self.front if plan.within_limits] or self.front
        satisfactory = [plan for plan in plans if plan.satisfactory]
        plans = satisfactory or list(filter(self.beats_clinical, plans)) or plans
        return max(plans, key=lambda plan: _balance(self.implant, plan.lci, plan.lsi))


def round_clinical(
    implant: Implant, problem: Problem, on_scored: Callable[[int, int], object] = lambda *_: None
) -> Problem:
    """Lower the problem's corner below the file's own plan, so that the front passes that plan."""
    if implant.clinical is None:
        return problem
    own = score(implant, implant.clinical[None], on_scored)[0]
    wanted = np.array([own.lci, own.lsi]) - _BEYOND * problem.goals.scales
    return replace(problem, corner=np.clip(wanted, _FURTHEST * problem.corner, problem.corner))


def reserves_for_chance(implant: Implant, problem: Problem, plans: Array) -> Array:
    """Estimate the extra margin (goals,) that each goal needs to hold with the implant's chance.

    The estimate is made on the best-balanced of a search's `plans` (k, active).
    """
    middle = max(plans, key=lambda it: _balance(implant, *problem.indices(it[None])[0]))
    seconds = implant.at_all_dwells(middle[None])
    nominal, cautious = (score(it, seconds)[0] for it in (replace(implant, chance=None), implant))
    return nominal.margins - cautious.margins


def offer(
    implant: Implant,
    problem: Problem,
    plans: Array,
    controls: Array | None = None,
    on_scored: Callable[[int, int], object] = lambda *_: None,
) -> Choice:
    """Thin and rescore a search's `plans` (k, active), and sample the curve of its `controls`.

    Dwell times are rounded to the afterloader's resolution before they are scored.
    """
    found = problem.indices(plans)
    rows = np.flatnonzero(front_mask(-found))
    rows = rows[np.argsort(found[rows, 0])]
    rows = rows[np.unique(evenly(found[rows], _RESCORED))]
    curve = plans[:0] if controls is None else bernstein(SLIDER_STEPS) @ controls
    steps = np.rint(implant.at_all_dwells(np.vstack([plans[rows], curve])) / RESOLUTION_S)
    own = [] if implant.clinical is None else [implant.clinical]
    scored = score(implant, np.vstack([steps * RESOLUTION_S, *own]), on_scored)
    clinical = scored.pop() if own else None
    rescored, smooth = scored[: len(rows)], scored[len(rows) :]

    f = np.array([(plan.lci, plan.lsi) for plan in rescored])
    best = np.flatnonzero(front_mask(-f))
    best = best[np.unique(f[best, 0], return_index=True)[1]]
    # Thinning must not lose the plan that best meets all aims, or that best beats the file's.
    marks = [np.zeros(2), *([np.array([clinical.lci, clinical.lsi])] if clinical else [])]
    wanted = [max(best, key=lambda row: _balance(implant, *(f[row] - mark))) for mark in marks]
    # Nor may it lose the best of the plans that keep the hard limits.
    if allowed := [row for row in best if rescored[row].within_limits]:
        wanted.append(max(allowed, key=lambda row: _balance(implant, *f[row])))
    kept = {*wanted, *best[evenly(f[best], OFFERED - len(wanted))]}
    order = sorted(kept, key=lambda row: f[row, 0])
    return Choice(implant, clinical, [rescored[n] for n in order], rows[order].tolist(), smooth)


def _balance(implant: Implant, lci: float, lsi: float) -> float:
    """Return the worse of LCI and LSI, each divided by the size of its least useful value."""
    protocol = implant.protocol
    return min(lci / -protocol.least_lci, lsi / -protocol.least_lsi.gy(implant.reference_gy))
