"""Runs gradient ascent on many plans at once, each towards its own place on the front.

A dose-volume figure is decided by the few points at its dose level, so its gradient is taken over a
band of doses round that level. The band narrows as the steps shrink. Each plan raises a soft
minimum of its margins. An offset, the plan's place, is first subtracted from its coverage margins,
so a plan with a higher place favours coverage.
"""

import itertools
from concurrent.futures import Executor

import numpy as np

from phantomfit_anatomy.grid import Array
from phantomfit_common.compiled import compiled_fast
from phantomfit_common.cores import usable_cores
from phantomfit_dose.planning.direct.budget import Budget
from phantomfit_dose.planning.direct.limits import limit
from phantomfit_dose.planning.indices import (
    COVERAGE,
    HOT_SPOTS,
    SPARING,
    Goals,
    least,
    margin,
    measure,
)
from phantomfit_dose.planning.problem import Problem
from phantomfit_dose.tg43 import Singles

# Each of these falls geometrically during the ascent, from its first value to its last.
_BAND = (0.08, 0.008)  # as a share of the fraction's dose
_SOFTNESS = (0.2, 0.02)  # of the soft minimum, as a share of `Goals.scales`
_STEP = (0.3, 0.005)  # as a share of the typical dwell time
# Adam's decay rates for the gradient and for its square.
_DECAYS = (0.95, 0.95)
# The penalty on hot spots starts this share below their limit, and grows with this weight.
_HOT_ONSET, _HOT_PUSH = 0.03, 4.0
# The places span at least this range, so that even a front below the corner has some length.
_LEAST_SPAN = 1.0
# How quickly the places follow the front's ends.
_FOLLOWING = 0.1
# The rounding of a matrix product depends on its shape, so a repeatable run divides its plans into
# this many parts on any number of cores.
_REPEATABLE_PARTS = 2


def ascend(
    problem: Problem,
    controls: Array,
    basis: Array,
    budget: Budget,
    pool: Executor,
    begin: float = 0.0,
) -> Array:
    """Improve the plans `basis` (k, c) @ `controls` (c, n), and return the new controls.

    The plans run from sparing to coverage. At least one step is taken. For plans that are good
    already, `begin` (0 to 1) skips that share of the schedule of shrinking steps.
    """
    goals, controls = problem.goals, controls.copy()
    figures = np.zeros((len(basis), len(goals.gy)))
    count = usable_cores() if budget.is_timed else _REPEATABLE_PARTS
    parts = np.array_split(np.arange(len(basis)), min(count, len(basis)))
    mean, square = np.zeros((2, *controls.shape))
    ends = np.array([-_LEAST_SPAN, _LEAST_SPAN]) / 2
    if begin:
        ends = _ends(problem, problem.figures(problem.doses(basis @ controls)))

    def gradient(rows: slice, places: Array, band: float, softness: float) -> Singles:
        doses = problem.doses(basis[rows] @ controls)
        _pulls(doses, goals, figures[rows], places[rows], band, softness)
        return np.asarray(doses @ problem.matrix.T)

    for step in itertools.count(1):
        done = budget.share_spent
        if done == 1 and step > 1:
            break
        band, softness, length = (
            first * (last / first) ** (begin + (1 - begin) * done)
            for first, last in (_BAND, _SOFTNESS, _STEP)
        )
        places = np.linspace(ends[0], ends[1], len(basis))
        jobs = [
            pool.submit(gradient, slice(rows[0], rows[-1] + 1), places, band, softness)
            for rows in parts
        ]
        slopes = basis.T @ np.vstack([job.result() for job in jobs])
        mean += (1 - _DECAYS[0]) * (slopes - mean)
        square += (1 - _DECAYS[1]) * (slopes**2 - square)
        size = np.sqrt(square / (1 - _DECAYS[1] ** step)) * (1 - _DECAYS[0] ** step)
        controls += length * problem.typical_s * mean / np.maximum(size, 1e-30)
        limit(controls, problem.beside, problem.step_s)
        ends += _FOLLOWING * (_ends(problem, figures) - ends)
        budget.spend()
    return controls


def _ends(problem: Problem, figures: Array) -> Array:
    """Find the places (2,) that put the first plan at the corner's LCI and the last at its LSI."""
    goals, (least_lci, least_lsi) = problem.goals, problem.corner / problem.goals.scales
    low = least_lci - least(goals, figures[0], SPARING, 0.0) / goals.scales[1]
    high = least(goals, figures[-1], COVERAGE, 0.0) / goals.scales[0] - least_lsi
    half = max(high - low, _LEAST_SPAN) / 2
    return np.array([(low + high) / 2 - half, (low + high) / 2 + half])


@compiled_fast
def _pulls(
    doses: Singles, goals: Goals, figures: Array, places: Array, band: float, softness: float
) -> None:
    """Overwrite `doses` (k, p) with the gradient of each plan's objective by its point doses.

    It also updates the plans' `figures` (k, g).
    """
    totals, pull, nearness = np.empty((3, doses.shape[1]), np.float32)
    weights, one = np.empty(len(goals.gy)), np.float32(1)
    for k in range(len(doses)):
        dose, own = doses[k], figures[k]
        measure(dose, goals, totals, own)
        _weigh(goals, own, places[k], softness, weights)
        pull[:] = 0
        for g in range(len(weights)):
            if abs(weights[g]) < 1e-6:
                continue
            first, last, by_volume = goals.first[g], goals.last[g], goals.percent[g] > 0
            width = band * goals.span_gy[g]
            level, narrow = np.float32(goals.gy[g] if by_volume else own[g]), np.float32(1 / width)
            part, pulled, total = totals[first:last], pull[first:last], np.float32(0)
            for p in range(len(part)):
                off = (part[p] - level) * narrow
                bell = one / (one + off * off)
                nearness[p] = bell * bell
                total += nearness[p]
            # The band's weights have the area π / 2.
            share = 100 / (len(part) * width * np.pi / 2) if by_volume else 1 / total
            factor = np.float32(weights[g] * share)
            for p in range(len(part)):
                pulled[p] += factor * nearness[p]
        linear, square = goals.linear, goals.square
        for p in range(len(dose)):
            dose[p] = pull[p] * (linear[p] + (square[p] + square[p]) * dose[p])


@compiled_fast
def _weigh(goals: Goals, figures: Array, place: float, softness: float, weights: Array) -> None:
    """Fill `weights` (g,) with the derivative by each figure of the soft minimum.

    A hot-spot figure gets the derivative of its penalty instead.
    """
    worst, total = np.inf, 0.0
    for g in range(len(weights)):
        group = goals.group[g]
        if group != HOT_SPOTS:
            handicap = place if group == COVERAGE else 0.0
            weights[g] = margin(goals, figures, g) / goals.scales[group] - handicap
            worst = min(worst, weights[g])
    for g in range(len(weights)):
        if goals.group[g] != HOT_SPOTS:
            weights[g] = np.exp((worst - weights[g]) / softness)
            total += weights[g]
    for g in range(len(weights)):
        group = goals.group[g]
        if group == HOT_SPOTS:
            over = max(figures[g] / goals.gy[g] - 1 + _HOT_ONSET, 0.0) / _HOT_ONSET
            weights[g] = -_HOT_PUSH * over / goals.gy[g]
        else:
            sign = 1 if group == COVERAGE else -1
            weights[g] *= sign / (total * goals.scales[group])
