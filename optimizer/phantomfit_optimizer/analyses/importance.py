"""Which variables an objective depends on, judged from the points that have been evaluated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from phantomfit_optimizer.algorithm import Array

LEAST_POINTS = 20
MOST_POINTS = 250
_SHUFFLED_POINTS = 1000


class Importance(NamedTuple):
    """`shares` (d,) sum to 1. `explained` is the model's leave-one-out R², from 0 to 1."""

    shares: Array
    explained: float


def importance(x: Array, y: Array, categorical: Sequence[bool] = ()) -> Importance | None:
    """Each column's share of the total effects on `y` (n,), over the region that `x` (n, d) covers.

    A Gaussian process with a length scale for each variable stands in for the objective. None if
    there are too few points, or if nothing varies. The choices of a `categorical` column have no
    order of their own, so they take that of their mean y.
    """
    if len(x) < LEAST_POINTS:
        return None
    random = np.random.default_rng(0)
    rows = random.permutation(len(x))[:MOST_POINTS]
    x, y = x[rows], y[rows]
    for column in np.flatnonzero(categorical):
        choice = np.unique(x[:, column], return_inverse=True)[1]
        x[:, column] = (np.bincount(choice, y) / np.bincount(choice)).argsort().argsort()[choice]
    varied = np.ptp(x, axis=0) > 0
    if not varied.any() or np.ptp(y) == 0:
        return None
    x, y = _standardized(x[:, varied]), _standardized(y)

    start = np.r_[np.full(x.shape[1], np.log(x.shape[1]) / 2 + 0.5), 0.0, np.log(0.1)]
    limits = [(-2.0, 7.0)] * x.shape[1] + [(-5.0, 6.0), (-9.0, 1.0)]
    logs = minimize(
        _surprise, start, (x, y, start), "L-BFGS-B", True, bounds=limits, options={"maxiter": 40}
    ).x
    scaled, _, factor = _covariance(logs, x)
    precision = cho_solve(factor, np.eye(len(y)))
    weights = precision @ y
    left_out_errors = weights / np.diag(precision)

    effects = np.zeros(len(varied))
    effects[varied] = _total_effects(scaled, weights, random)
    if not effects.any():
        return None
    return Importance(effects / effects.sum(), max(0.0, 1 - float(np.mean(left_out_errors**2))))


def _standardized(values: Array) -> Array:
    unit = (values - values.min(axis=0)) / np.ptp(values, axis=0)
    return np.asarray((unit - unit.mean(axis=0)) / unit.std(axis=0))


def _covariance(logs: Array, x: Array) -> tuple[Array, Array, tuple[Array, bool]]:
    """`logs` (d + 2,) are of the length scales, the signal's variance and the noise's."""
    scaled = x / np.exp(logs[:-2])
    signal = np.exp(logs[-2] - cdist(scaled, scaled, "sqeuclidean") / 2)
    return scaled, signal, cho_factor(signal + np.exp(logs[-1]) * np.eye(len(x)))


def _surprise(logs: Array, x: Array, y: Array, prior: Array) -> tuple[float, Array]:
    """Minus the log posterior, and its gradient (Rasmussen and Williams 2006, equations 5.8, 5.9).

    The wide normal prior keeps a small sample from fitting length scales to its noise.
    """
    scaled, signal, factor = _covariance(logs, x)
    precision = cho_solve(factor, np.eye(len(y)))
    weights = precision @ y
    slope = (precision - np.outer(weights, weights)) / 2
    pull = slope * signal
    lengths = 2 * (pull.sum(axis=1) @ scaled**2 - np.sum(scaled * (pull @ scaled), axis=0))
    gradient = np.r_[lengths, pull.sum(), np.exp(logs[-1]) * np.trace(slope)]
    value = y @ weights / 2 + np.log(np.diag(factor[0])).sum()
    return float(value + np.sum((logs - prior) ** 2) / 8), gradient + (logs - prior) / 4


def _total_effects(scaled: Array, weights: Array, random: np.random.Generator) -> Array:
    """The mean squared change in the model when one variable is taken from another point, (d,).

    Up to a common factor, that is Jansen's estimate of Sobol's total indices.
    """
    own, other = scaled[random.integers(len(scaled), size=(2, _SHUFFLED_POINTS))]
    distances = cdist(own, scaled, "sqeuclidean")
    before = np.exp(-distances / 2) @ weights
    effects = []
    for old, new, column in zip(own.T, other.T, scaled.T, strict=True):
        change = (new[:, None] - column) ** 2 - (old[:, None] - column) ** 2
        effects.append(np.mean((np.exp(-(distances + change) / 2) @ weights - before) ** 2))
    return np.array(effects)
