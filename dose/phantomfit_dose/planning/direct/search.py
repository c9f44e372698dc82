"""Runs direct planning: gradient ascent, then MO-GOMEA, and then the search for a smooth curve."""

from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from phantomfit_anatomy.grid import Array
from phantomfit_common.cores import usable_cores
from phantomfit_dose.planning.direct.ascent import ascend
from phantomfit_dose.planning.direct.bezea import CONTROLS, PLANS, bernstein, evolve_curve
from phantomfit_dose.planning.direct.budget import Budget
from phantomfit_dose.planning.direct.gomea import POPULATION, evenly, evolve
from phantomfit_dose.planning.direct.limits import limit
from phantomfit_dose.planning.problem import Problem

_ASCENDING = 16
# The curve is fitted to a good front, so its ascent leaves out the first, long steps.
_CURVE_BEGIN = 0.4


class Shares(NamedTuple):
    """Each stage's share of the budget. docs/measurements/planning.md has their gains."""

    ascent: float = 0.8
    gomea: float = 0.05
    curve_ascent: float = 0.1
    bezea: float = 0.05


SHARES = Shares()


class Found(NamedTuple):
    """A search's front of `plans` (k, n), and the `controls` (q, n) of its Bézier curve.

    Both run from sparing to coverage.
    """

    plans: Array
    controls: Array


def search(
    problem: Problem,
    budget: Budget,
    seed: int = 0,
    shares: Shares = SHARES,
    on_compiling: Callable[[int, int], object] = lambda *_: None,
) -> Found:
    """Search until the budget is spent. Each stage takes at least one step.

    `on_compiling` is told how many stages are ready to run, and how many there are. If the ascent
    has no share, MO-GOMEA starts from random times of up to a second, as published.
    """
    rng = np.random.default_rng(seed)
    with threadpool_limits(1), ThreadPoolExecutor(usable_cores()) as pool:
        _compile(problem, pool, on_compiling)
        if shares.ascent:
            first = np.full((_ASCENDING, len(problem.matrix)), problem.typical_s)
            ascended = ascend(problem, first, np.eye(_ASCENDING), budget.part(shares.ascent), pool)
            problem = _reaching(problem, ascended)
            places = np.linspace(0, _ASCENDING - 1, POPULATION - _ASCENDING)
            blends = np.maximum(1 - np.abs(places[:, None] - np.arange(_ASCENDING)), 0)
            population = np.vstack([ascended, blends @ ascended])
        else:
            population = rng.random((POPULATION, len(problem.matrix)))
            limit(population, problem.beside, problem.step_s)
        archive = evolve(problem, population, budget.part(shares.gomea), pool, rng)

        basis = bernstein(PLANS)
        fitted = np.linalg.lstsq(basis, archive.plans[evenly(archive.f, PLANS)])[0]
        limit(controls := np.ascontiguousarray(fitted, float), problem.beside, problem.step_s)
        controls = ascend(
            problem, controls, basis, budget.part(shares.curve_ascent), pool, _CURVE_BEGIN
        )
        controls = evolve_curve(problem, controls, budget.part(shares.bezea), pool, rng)
        archive.add(curve := bernstein(POPULATION) @ controls, problem.focused(curve))
        return Found(archive.plans, controls)


def _reaching(problem: Problem, plans: Array) -> Problem:
    """Lower the problem's corner to include all the plans, if at least half lie below it."""
    f = problem.objectives(plans)
    if (f >= problem.corner).all(axis=1).mean() > 0.5:
        return problem
    return replace(problem, corner=np.minimum(problem.corner, f.min(axis=0)))


def _compile(problem: Problem, pool: Executor, on_compiling: Callable[[int, int], object]) -> None:
    """Take a step of each stage on two dwells, so that compiling does not count as searching."""
    matrix, positions = problem.matrix[:2], problem.positions[:2]
    small = replace(
        problem, matrix=matrix, positions=positions, beside=np.full((len(matrix), 2), -1)
    )
    rng, plans = np.random.default_rng(0), np.ones((POPULATION, len(matrix)))
    stages: list[Callable[[], object]] = [
        lambda: ascend(small, plans[:2], np.eye(2), Budget(0), pool),
        lambda: evolve(small, plans, Budget(0), pool, rng),
        lambda: evolve_curve(small, plans[:CONTROLS], Budget(0), pool, rng),
    ]
    for number, stage in enumerate(stages):
        on_compiling(number, len(stages))
        stage()
