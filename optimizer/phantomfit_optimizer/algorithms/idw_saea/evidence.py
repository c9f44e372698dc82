"""Prepares a history for the local search: scales it, screens it and finds its front."""

from collections.abc import Collection

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from phantomfit_optimizer.algorithm import Array, History, Space
from phantomfit_optimizer.algorithms.idw_saea import screening
from phantomfit_optimizer.indicators import front_mask


class Evidence:
    """A history with `x` in units of the initial box, and `f` in units of the front's extent.

    Each row is in exactly one of four masks: `valued` (a trusted result), `doubted` (a suspected
    outlier), `crashed` (infeasible or penalized) and `pending`. `front` lists the rows of the
    front, and `isolation` says how far each of them is from its neighbours there.
    """

    def __init__(self, space: Space, history: History, without: Collection[str] = ()) -> None:
        self.x = space.to_unit(history.x)
        self.lower, self.upper = space.to_unit(space.lower), space.to_unit(space.upper)
        self.pending = history.pending
        ignored = screening.penalized(history.f)
        self.valued, self.crashed = history.evaluated & ~ignored, history.infeasible | ignored
        if "outliers" not in without:
            self.valued &= ~screening.too_good(self.x, history.f)
        self.doubted = history.evaluated & ~ignored & ~self.valued

        self.front = np.flatnonzero(front_mask(np.where(self.valued[:, None], history.f, np.nan)))
        f = history.f / 2 - history.f[self.front].min(axis=0) / 2
        ordered = np.sort(f[self.valued], axis=0)
        self.has_flat_objective = bool((ordered[len(ordered) * 3 // 4] == 0).any())
        # A front of one point has no extent; the runners-up then set the scale.
        runner_up = ordered[min(len(ordered) - 1, 2 * space.variables)]
        extent = np.maximum(f[self.front].max(axis=0), runner_up)
        extent = np.where(extent > 0, extent, ordered[-1])
        with np.errstate(over="ignore"):
            self.f: Array = np.minimum(f / np.where(extent > 0, extent, 1), 1e30)

        front = self.f[self.front]
        self.isolation: Array = KDTree(front).query(front, k=[min(3, len(front))])[0][:, 0] + 1e-12
        self.isolation[front.argmin(axis=0)] = self.isolation.max()


def gain(y: Array, front: Array) -> Array:
    """Score what each row of `y` (p, m) would add to a front. A dominated row gets its margin.

    The margin is how much worse a point could be in every objective and still not be dominated, so
    it is negative for a dominated point. Other points get the geometric mean of the margin and the
    distance to the front, which also fills the front's steep and flat ends.
    """
    margins = front[:, 0] - y[:, :1]
    for k in range(1, y.shape[1]):
        np.maximum(margins, front[:, k] - y[:, k, None], out=margins)
    margin = margins.min(axis=1)
    ahead = margin > 0
    margin[ahead] = np.sqrt(margin[ahead] * cdist(y[ahead], front).min(axis=1))
    return np.asarray(margin)
