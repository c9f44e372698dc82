"""One run of direct planning: gradient ascent, MO-GOMEA from there, and then a smooth curve."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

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
# The curve is fitted to a good front, so its ascent leaves out the first, long steps.
_CURVE_BEGIN = 0.4
# Each search takes one step, however short its time.
_AN_INSTANT_S = 1e-9


class Shares(NamedTuple):
    """Each stage's share of the time. docs/measurements.md shows what each one adds."""

    ascent: float = 0.8
    gomea: float = 0.05
    curve_ascent: float = 0.1
    bezea: float = 0.05


SHARES = Shares()


class Found(NamedTuple):
    """`plans` (k, n) run from sparing to coverage, and so does the curve with `controls` (q, n)."""

    plans: Array
    controls: Array


def search(
    problem: Problem,
    seconds: float,
    seed: int = 0,
    shares: Shares = SHARES,
    on_second: Callable[[int], None] = lambda _: None,
) -> Found:
    """Search for so many seconds, and tell `on_second` of each that has passed.

    If the ascent has no share, MO-GOMEA starts from random times of up to a second, as published.
    """
    rng = np.random.default_rng(seed)
    with _threads() as pool:
        _compile(problem, pool)
        pool.start_clock(on_second)
        if shares.ascent:
            first = np.full((_ASCENDING, len(problem.matrix)), problem.typical_s)
            ascended = ascend(problem, first, np.eye(_ASCENDING), shares.ascent * seconds, pool)
            problem = _reaching(problem, ascended)
            places = np.linspace(0, _ASCENDING - 1, POPULATION - _ASCENDING)
            blends = np.maximum(1 - np.abs(places[:, None] - np.arange(_ASCENDING)), 0)
            population = np.vstack([ascended, blends @ ascended])
        else:
            population = rng.random((POPULATION, len(problem.matrix)))
            limit(population, problem.beside, problem.step_s)
        archive = evolve(problem, population, shares.gomea * seconds + _AN_INSTANT_S, pool, rng)

        basis = bernstein(PLANS)
        fitted = np.linalg.lstsq(basis, archive.plans[evenly(archive.f, PLANS)])[0]
        limit(controls := np.ascontiguousarray(fitted, float), problem.beside, problem.step_s)
        controls = ascend(
            problem, controls, basis, shares.curve_ascent * seconds, pool, _CURVE_BEGIN
        )
        controls = evolve_curve(problem, controls, shares.bezea * seconds, pool, rng)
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


class _Pool(ThreadPoolExecutor):
    """Every step of every stage hands work to the pool, so it is where the time is reported."""

    _clock: tuple[float, Callable[[int], None]] | None = None
    _reported = 0

    def start_clock(self, on_second: Callable[[int], None]) -> None:
        self._clock = time.monotonic(), on_second

    def submit(self, *arguments: Any, **keywords: Any) -> Future[Any]:
        if self._clock and (passed := int(time.monotonic() - self._clock[0])) > self._reported:
            self._reported = passed
            self._clock[1](passed)
        return super().submit(*arguments, **keywords)


@contextmanager
def _threads() -> Iterator[_Pool]:
    with threadpool_limits(1), _Pool(usable_cores()) as pool:
        yield pool
