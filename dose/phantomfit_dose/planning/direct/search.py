"""One run of direct planning: gradient ascent, MO-GOMEA from there, and then a smooth curve."""

from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from phantomfit_anatomy.grid import Array
from phantomfit_common.cores import usable_cores
from phantomfit_dose.planning.direct.ascent import ascend
from phantomfit_dose.planning.direct.bezea import CONTROLS, PLANS, bernstein, evolve_curve
from phantomfit_dose.planning.direct.gomea import POPULATION, evenly, evolve
from phantomfit_dose.planning.direct.limits import limit
from phantomfit_dose.planning.problem import Problem

_ASCENDING = 16
# Shares of the time.
_ASCENT, _GOMEA, _CURVE_ASCENT, _BEZEA = 0.6, 0.2, 0.1, 0.1
# The curve is fitted to a good front, so its ascent leaves out the first, long steps.
_CURVE_BEGIN = 0.4
# Each search takes one step, however short its time.
_AN_INSTANT_S = 1e-9


class Found(NamedTuple):
    """`plans` (k, n) run from sparing to coverage, and so does the curve with `controls` (q, n)."""

    plans: Array
    controls: Array


def search(problem: Problem, seconds: float, seed: int = 0, *, ascent: bool = True) -> Found:
    """Without `ascent`, MO-GOMEA starts from random times of up to a second, as published."""
    rng = np.random.default_rng(seed)
    with _threads() as pool:
        _compile(problem, pool)
        if ascent:
            first = np.full((_ASCENDING, len(problem.matrix)), problem.typical_s)
            ascended = ascend(problem, first, np.eye(_ASCENDING), _ASCENT * seconds, pool)
            problem = _reaching(problem, ascended)
            places = np.linspace(0, _ASCENDING - 1, POPULATION - _ASCENDING)
            blends = np.maximum(1 - np.abs(places[:, None] - np.arange(_ASCENDING)), 0)
            population = np.vstack([ascended, blends @ ascended])
        else:
            population = rng.random((POPULATION, len(problem.matrix)))
            limit(population, problem.beside, problem.step_s)
        share = _GOMEA + _ASCENT * (not ascent)
        archive = evolve(problem, population, share * seconds, pool, rng)

        basis = bernstein(PLANS)
        fitted = np.linalg.lstsq(basis, archive.plans[evenly(archive.f, PLANS)])[0]
        limit(controls := np.ascontiguousarray(fitted, float), problem.beside, problem.step_s)
        controls = ascend(problem, controls, basis, _CURVE_ASCENT * seconds, pool, _CURVE_BEGIN)
        controls = evolve_curve(problem, controls, _BEZEA * seconds, pool, rng)
        archive.add(curve := bernstein(POPULATION) @ controls, problem.focused(curve))
        return Found(archive.plans, controls)


def _reaching(problem: Problem, plans: Array) -> Problem:
    """With a corner so low that it leaves all of the plans in, if it left out most of them."""
    f = problem.objectives(plans)
    if (f >= problem.corner).all(axis=1).mean() > 0.5:
        return problem
    return replace(problem, corner=np.minimum(problem.corner, f.min(axis=0)))


def _compile(problem: Problem, pool: Executor) -> None:
    """A first run compiles, and that must not count as searching."""
    rng, plans = np.random.default_rng(0), np.ones((POPULATION, len(problem.matrix)))
    ascend(problem, plans[:2], np.eye(2), _AN_INSTANT_S, pool)
    evolve(problem, plans, _AN_INSTANT_S, pool, rng)
    evolve_curve(problem, plans[:CONTROLS], _AN_INSTANT_S, pool, rng)


@contextmanager
def _threads() -> Iterator[Executor]:
    with threadpool_limits(1), ThreadPoolExecutor(usable_cores()) as pool:
        yield pool
