"""Computes one plan's LCI and LSI from its point doses, in compiled code.

Dose-volume figures are found by counting the points above a level, rather than by sorting them.
"""

from typing import NamedTuple

import numpy as np

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.compiled import compiled_fast
from phantomfit_dose.tg43 import Singles

COVERAGE, SPARING, HOT_SPOTS = 0, 1, 2

# Each aim has this share of the weight of the next worse one, so that a search gives up no margin
# for nothing.
_NEXT_WEIGHT = 0.01
# A hot spot's dose that is 1% too high lowers the LSI by a tenth of its scale.
_HOT_COST = 10.0
# The bisection for a dose starts within `_BRACKET` of its last value, and ends within `_PRECISION`.
# Both are shares of the dose.
_BRACKET, _PRECISION = 0.01, 2e-4
_LEAST_GY = 1e-6


class Goals(NamedTuple):
    """The g counted aims as arrays for compiled code, on p dose points.

    A point with the dose d has the total background + linear · d + square · d². An aim covers the
    points `first:last`. Its figure is the total at the `rank`-th hottest point or, where `percent`
    is positive, the percentage of points that get at least `gy`. `span_gy` is the change in the
    total that 100% of the fraction's dose makes. `scales` (2,) holds the sizes of an LCI and an LSI
    that matter equally.
    """

    first: Indices
    last: Indices
    rank: Array
    gy: Array
    percent: Array
    group: Indices
    span_gy: Array
    scales: Array
    background: Singles
    linear: Singles
    square: Singles


@compiled_fast
def measure(dose: Singles, goals: Goals, totals: Singles, figures: Array) -> None:
    """Fill `totals` (p,) and `figures` (g,) from a plan's `dose` (p,).

    It is quickest if `figures` already holds those of a similar plan.
    """
    background, linear, square = goals.background, goals.linear, goals.square
    for p in range(len(dose)):
        totals[p] = background[p] + dose[p] * (linear[p] + square[p] * dose[p])
    for g in range(len(figures)):
        own = totals[goals.first[g] : goals.last[g]]
        if goals.percent[g] > 0:
            figures[g] = 100 * _count(own, goals.gy[g]) / len(own)
        else:
            figures[g] = _hottest(own, goals.rank[g], figures[g] if figures[g] > 0 else goals.gy[g])


@compiled_fast
def _count(totals: Singles, gy: float) -> int:
    """Count the totals that are at least `gy`."""
    level, count = np.float32(gy), np.int32(0)
    for p in range(len(totals)):
        count = np.int32(count + np.int32(totals[p] >= level))
    return int(count)


@compiled_fast
def _hottest(totals: Singles, rank: float, guess: float) -> float:
    """Find by bisection the highest level that `rank` of the totals reach, starting at `guess`."""
    low, high, ratio = guess, guess, 1 + _BRACKET
    if _count(totals, guess) >= rank:
        high *= ratio
        while _count(totals, high) >= rank and np.isfinite(high):
            ratio *= ratio
            low, high = high, high * ratio
    else:
        low /= ratio
        while _count(totals, low) < rank:
            if low < _LEAST_GY:
                return 0.0
            ratio *= ratio
            low, high = low / ratio, low
    while high - low > _PRECISION * low:
        middle = (low + high) / 2
        if _count(totals, middle) >= rank:
            low = middle
        else:
            high = middle
    return (low + high) / 2


@compiled_fast
def margin(goals: Goals, figures: Array, g: int) -> float:
    """Return by how much aim `g` is met. The margin is negative if it fails."""
    over: float = figures[g] - (goals.percent[g] if goals.percent[g] > 0 else goals.gy[g])
    return over if goals.group[g] == COVERAGE else -over


@compiled_fast
def least(goals: Goals, figures: Array, group: int, next_weight: float) -> float:
    """Average a group's margins, weighting each by `next_weight` times the next worse one's weight.

    With a `next_weight` of 0, this is the group's least margin.
    """
    total, weights = 0.0, 0.0
    for g in range(len(figures)):
        if goals.group[g] == group:
            own, weight = margin(goals, figures, g), 1.0
            for other in range(len(figures)):
                if goals.group[other] == group and other != g:
                    beside = margin(goals, figures, other)
                    if beside < own or (beside == own and other < g):
                        weight *= next_weight
            total, weights = total + weight * own, weights + weight
    return total / weights


@compiled_fast
def objectives(goals: Goals, figures: Array) -> tuple[float, float]:
    """Compute the LCI and LSI that a search maximizes. Hot spots over their limit lower the LSI."""
    lci = least(goals, figures, COVERAGE, _NEXT_WEIGHT)
    lsi = least(goals, figures, SPARING, _NEXT_WEIGHT)
    for g in range(len(figures)):
        if goals.group[g] == HOT_SPOTS:
            lsi -= _HOT_COST * goals.scales[1] * max(figures[g] / goals.gy[g] - 1, 0.0)
    return lci, lsi


@compiled_fast
def focused(lci: float, lsi: float, corner: Array, scales: Array) -> tuple[float, float]:
    """Apply constraint domination, so that any plan above `corner` (2,) beats any that is not.

    This is equation 7.6 of Maree 2021.
    """
    short = max(corner[0] - lci, 0.0) / scales[0] + max(corner[1] - lsi, 0.0) / scales[1]
    if short > 0:
        return corner[0] - short * scales[0], corner[1] - short * scales[1]
    return lci, lsi
