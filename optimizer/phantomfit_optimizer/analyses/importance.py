"""Estimates which variables an objective depends on, from the points that have been evaluated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phantomfit_optimizer.algorithm import Array
from phantomfit_optimizer.surrogates.kriging import Kriging

LEAST_POINTS = 20
MOST_POINTS = 250
_SHUFFLED_POINTS = 1000


class Importance(NamedTuple):
    """The variables' `shares` (d,) of the total effect, which sum to 1.

    `explained` is the model's leave-one-out R², from 0 to 1.
    """

    shares: Array
    explained: float


def importance(x: Array, y: Array, categorical: Sequence[bool] = ()) -> Importance | None:
    """Estimate each variable's share of the total effects on `y` (n,), over the points `x` (n, d).

    A kriging model with a length scale for each variable stands in for the objective. The result is
    None if there are too few points, or if nothing varies. The choices of a `categorical` column
    have no order of their own, so they are ordered by their mean y.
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
    x = x[:, varied]
    x = (x - x.min(axis=0)) / np.ptp(x, axis=0)
    model = Kriging(x, (y - y.min()) / np.ptp(y))
    effects = np.zeros(len(varied))
    effects[varied] = _total_effects(model, x, random)
    if not effects.any():
        return None
    return Importance(effects / effects.sum(), max(0.0, 1 - model.unexplained))


def _total_effects(model: Kriging, x: Array, random: np.random.Generator) -> Array:
    """Compute the model's mean squared change (d,) when one variable is taken from another point.

    Up to a common factor, that is Jansen's estimate of Sobol's total indices.
    """
    own, other = x[random.integers(len(x), size=(2, _SHUFFLED_POINTS))]
    before = model.mean(own)
    swaps = (np.where(swapped, other, own) for swapped in np.eye(x.shape[1], dtype=bool))
    return np.array([np.mean((model.mean(points) - before) ** 2) for points in swaps])
