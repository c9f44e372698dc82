"""Measures of a set of solutions, and ways to pick one (Maree 2021, chapters 5 to 7).

`x` is (n, d), and `f` is (n, m) and minimized.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import Array, Indices
from phantomfit_optimizer.indicators import front_mask, hypervolume


def uncrowded_hypervolume(f: Array, reference: ArrayLike) -> float:
    """Compute the uncrowded hypervolume of points with two objectives (equation 6.1).

    That is the hypervolume, minus the mean squared distance from each point to where it would add
    some. Rows that are not finite are ignored.
    """
    from phantomfit_optimizer.indicators.uncrowded import set_scores

    f, point = np.asarray(f, dtype=np.float64), np.array(reference, dtype=np.float64)
    if f.shape[1:] != (2,) or point.shape != (2,):
        raise OptionError("the uncrowded hypervolume is defined for 2 objectives")
    f = f[np.isfinite(f).all(axis=1)]
    return -float(set_scores(f[None], point)[0, 1]) if len(f) else 0.0


def greedy_subset(f: Array, count: int, reference: ArrayLike) -> Indices:
    """Pick up to `count` rows, each the one that adds the most hypervolume to those before it."""
    point = np.asarray(reference, dtype=np.float64)
    rows = np.flatnonzero(front_mask(f) & (f < point).all(axis=1))
    # A gain can only shrink, so an old one is a bound, and most need not be worked out again.
    gains, chosen, volume = np.prod(point - f[rows], axis=1), list[int](), 0.0
    while len(chosen) < min(count, len(rows)):
        fresh = -1
        while (best := int(gains.argmax())) != fresh:
            gains[best], fresh = hypervolume(f[[*chosen, rows[best]]], point) - volume, best
        chosen.append(rows[best])
        volume, gains[best] = volume + gains[best], -np.inf
    return np.array(chosen, dtype=np.intp)


def scattered_subset(x: Array, count: int, first: int = 0) -> Indices:
    """Pick up to `count` rows: `first`, and then always the farthest from those before it."""
    chosen, nearest = np.empty(min(count, len(x)), np.intp), np.full(len(x), np.inf)
    for index in range(len(chosen)):
        chosen[index] = row = nearest.argmax() if index else first
        offsets = x - x[row]
        nearest = np.minimum(nearest, np.einsum("nd,nd->n", offsets, offsets))
        nearest[row] = -1
    return chosen


def smoothness(x: Array) -> float:
    """Measure the smoothness of a path through the points `x`, in order (equation 7.3).

    It is 1 on a straight line, and falls with each detour.
    """
    steps = np.linalg.norm(np.diff(x, axis=0), axis=1)
    detour, direct = steps[:-1] + steps[1:], np.linalg.norm(x[2:] - x[:-2], axis=1)
    moved = detour > 0
    return min(float((direct[moved] / detour[moved]).mean()), 1.0) if moved.any() else 1.0


def igdx(x: Array, reference_set: Array) -> float:
    """Compute the mean distance from the Pareto set to `x` (equation 5.3).

    It is infinite if `x` is empty.
    """
    return float(KDTree(x).query(reference_set)[0].mean()) if len(x) else float("inf")
