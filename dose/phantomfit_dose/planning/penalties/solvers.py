"""Minimizes the penalty: IPSA's linear one by annealing, and HIPO's quadratic one by L-BFGS."""

import numpy as np
from scipy.optimize import Bounds, minimize

from phantomfit_anatomy.grid import Array
from phantomfit_common.compiled import compiled_fast
from phantomfit_dose.planning.penalties.model import Penalties
from phantomfit_dose.tg43 import Singles

# Maree's thesis gives no annealing schedule. The temperature and the length of a move, in typical
# dwell times, fall geometrically over this many tries of each dwell.
_SWEEPS = 200
_TEMPERATURES, _MOVES = (1e-4, 1e-7), (1.0, 0.05)
_ITERATIONS = 100


def ipsa(penalties: Penalties, limits: Array, weight: float, typical_s: float) -> Array:
    """Find dwell times (n,) in seconds that minimize the linear penalty, by simulated annealing.

    Every run draws the same random numbers, so the parameters alone decide the result.
    """
    matrix, offsets = penalties.excess(limits, weight, 1)
    return _anneal(matrix, offsets, typical_s, np.random.default_rng(0))


def hipo(penalties: Penalties, limits: Array, weight: float, typical_s: float) -> Array:
    """Find dwell times (n,) in seconds that minimize the quadratic penalty, by L-BFGS-B."""
    matrix, offsets = penalties.excess(limits, weight, 2)
    rows = np.ascontiguousarray(matrix.T) * np.float32(typical_s)
    found = minimize(
        _squares,
        np.ones(len(matrix)),
        args=(rows, offsets),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(0, np.inf),
        options={"maxiter": _ITERATIONS, "ftol": 0, "gtol": 1e-7},
    )
    return np.asarray(found.x * typical_s)


@compiled_fast
def _anneal(matrix: Singles, offsets: Singles, typical_s: float, rng: np.random.Generator) -> Array:
    """Minimize Σ max(t · `matrix` − `offsets`, 0) over times t (n,), one dwell at a time."""
    seconds, excess, zero = np.full(len(matrix), typical_s), -offsets, np.float32(0)
    for rates in matrix:
        for p in range(len(excess)):
            excess[p] += np.float32(typical_s) * rates[p]
    penalty = np.inf
    for sweep in range(_SWEEPS):
        done = sweep / (_SWEEPS - 1)
        temperature = _TEMPERATURES[0] * (_TEMPERATURES[1] / _TEMPERATURES[0]) ** done
        move = typical_s * _MOVES[0] * (_MOVES[1] / _MOVES[0]) ** done
        for i in range(len(seconds)):
            change, rates = np.float32(max(move * rng.standard_normal(), -seconds[i])), matrix[i]
            allowance = temperature * rng.standard_exponential()
            if change == 0:
                continue
            tried = zero
            for p in range(len(excess)):
                over = excess[p] + change * rates[p]
                tried += over if over > zero else zero
            if tried < penalty + allowance:
                penalty, seconds[i] = float(tried), max(seconds[i] + change, 0.0)
                for p in range(len(excess)):
                    excess[p] += change * rates[p]
    return seconds


@compiled_fast
def _squares(times: Array, rows: Singles, offsets: Singles) -> tuple[float, Array]:
    """Compute the quadratic penalty and its gradient in one pass over the points' rows (p, n)."""
    x, gradient, penalty = times.astype(np.float32), np.zeros(len(times), np.float32), 0.0
    for p in range(len(rows)):
        row, over = rows[p], -offsets[p]
        for i in range(len(x)):
            over += row[i] * x[i]
        if over > 0:
            penalty += over * over
            for i in range(len(x)):
                gradient[i] += over * row[i]
    return penalty, 2 * gradient.astype(np.float64)
