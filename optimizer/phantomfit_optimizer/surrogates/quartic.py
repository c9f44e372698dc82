"""One polynomial of degree four for the whole space, for objectives that turn out to be one.

A sum of squared misfits is of that kind where the responses are quadratic. Its valleys bend, so a
local quadratic holds in them for only a short step, however many samples it has.
"""

from functools import cache
from itertools import combinations, product
from math import comb

import numpy as np
from scipy.linalg import qr, solve_triangular

from phantomfit_optimizer.algorithm import Array, Indices
from phantomfit_optimizer.operators.ascent import climb

DEGREE = 4
MOST_TERMS = 500
FITTED, TESTED = 1.3, 1000  # The most samples that are fitted, for each term, and that test a fit.
LEAST_FITTED, LEAST_TESTED = 1.05, 20  # The fewest.
RIDGE = 1e-13  # Beside columns of length 1. It settles the terms that the samples leave open.
STEPS = 60  # Of a descent to an objective's minimum.
EXACT = 1e-4  # The largest error: absolute for values up to 1, and relative beyond.


def exact_quartic(x: Array, f: Array, centre: Array) -> "Quartic | None":
    """One that predicts samples which it has not seen, or None. The rows are in random order.

    Its terms join as many variables as the samples allow, and at least two.
    """
    variables, usable = x.shape[1], len(x) - LEAST_TESTED
    counts = np.cumsum([comb(variables, k) * comb(DEGREE, k) for k in range(DEGREE + 1)])
    joined = int((counts <= min(MOST_TERMS, usable / LEAST_FITTED)).sum()) - 1
    if joined < 2:
        return None
    size = min(int(FITTED * counts[joined]), usable)
    model = Quartic(x[:size], f[:size], centre, _terms(variables, joined))
    tested = slice(size, size + TESTED)
    return model if model.error(x[tested], f[tested]) < EXACT else None


def _sizes(f: Array) -> Array:
    return np.asarray(np.maximum(np.abs(f).max(axis=1, keepdims=True), 1))


@cache
def _terms(variables: int, joined: int) -> Indices:
    """Each term's four factors (t, 4), as columns of [1, z]."""
    return np.array(
        [
            np.pad(np.repeat(np.array(chosen, dtype=np.int64), powers), (0, DEGREE - sum(powers)))
            for size in range(joined + 1)
            for powers in product(range(1, DEGREE + 1), repeat=size)
            if sum(powers) <= DEGREE
            for chosen in combinations(range(1, variables + 1), size)
        ]
    )


class Quartic:
    """Least squares for `f` (n, m) at `x` (n, d), with the methods of a `LocalModel`."""

    def __init__(self, x: Array, f: Array, centre: Array, terms: Indices) -> None:
        self._centre, self._terms = centre, terms
        self._owners = np.eye(x.shape[1] + 1)[terms][:, :, 1:].reshape(terms.size, -1)
        rows, size = np.hstack([self._features(x), f]) / _sizes(f), len(terms)
        ridge = RIDGE * np.linalg.norm(rows, axis=0) + 1e-100
        rows = np.vstack([rows, ridge * np.eye(size, rows.shape[1])])
        r = qr(rows, mode="r", overwrite_a=True, check_finite=False)[0][:size]
        self._coefficients = solve_triangular(r[:, :size], r[:, size:])

    def error(self, x: Array, f: Array) -> float:
        return float(np.abs((self.predict(x) - f) / _sizes(f)).max())

    def predict(self, x: Array) -> Array:
        return np.asarray(self._features(x) @ self._coefficients)

    def deviation(self, x: Array) -> Array:
        return np.zeros((len(x), self._coefficients.shape[1]))

    def predict_with_gradient(self, x: Array) -> tuple[Array, Array]:
        a, b, c, d = self._factors(x)
        ab, cd = a * b, c * d
        others = np.stack([b * cd, a * cd, ab * d, ab * c], axis=2)
        slopes = self._coefficients.T[:, :, None] * others[:, None]
        gradient = slopes.reshape(*slopes.shape[:2], -1) @ self._owners
        return ab * cd @ self._coefficients, gradient

    def minima(self, starts: Array, lower: Array, upper: Array) -> Array:
        """Where each objective is least (m, d), downhill from its own start."""
        own = np.arange(len(starts))

        def depth(x: Array) -> tuple[Array, Array]:
            values, gradients = self.predict_with_gradient(x)
            return -values[own, own], -gradients[own, own]

        return climb(depth, starts, lower, upper, STEPS)[0]

    def _features(self, x: Array) -> Array:
        a, b, c, d = self._factors(x)
        return a * b * c * d

    def _factors(self, x: Array) -> list[Array]:
        z = np.column_stack([np.ones(len(x)), x - self._centre])
        return [z[:, column] for column in self._terms.T]
