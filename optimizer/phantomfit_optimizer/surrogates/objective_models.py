"""Models of the objectives, fitted to part of a history."""

from collections.abc import Callable, Collection

import numpy as np
from scipy.spatial import KDTree

from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import Array, History, Indices, Space
from phantomfit_optimizer.indicators import front_mask
from phantomfit_optimizer.surrogates.local_quadratic import Regression

NEAR_SHARE = 0.8  # Of a neighbourhood, the share that is simply the nearest samples.
REACH = 1e3  # In radii. Samples beyond it would overflow a fit, and tell it nothing.


def neighbourhood(rows: Indices, distance: Array, size: int, rng: np.random.Generator) -> Indices:
    """Pick `size` of `rows`: mostly the nearest, in order, and then a random few farther out.

    Once the nearest samples all lie along the front, only the far ones show the slope across it.
    """
    rows = rows[np.argsort(distance[rows], kind="stable")]
    if len(rows) <= size:
        return rows
    near = int(NEAR_SHARE * size)
    chance = 1 / np.arange(near, len(rows))
    far = rng.choice(rows[near:], size - near, replace=False, p=chance / chance.sum())
    return np.concatenate([rows[:near], far])


class LocalModel:
    """One regression for each column of `f` (n, m), at `x` (n, d), around `centre`."""

    def __init__(
        self, x: Array, f: Array, centre: Array, radius: float, without: Collection[str] = ()
    ) -> None:
        self._centre, self._radius = centre, radius
        z = self._local(x)
        within = np.linalg.norm(z, axis=1) < REACH
        self._parts = [Regression(z[within], y, without) for y in f[within].T]

    def predict(self, x: Array) -> Array:
        """Predict the objectives (p, m) at `x` (p, d)."""
        return np.column_stack([part.predict(self._local(x)) for part in self._parts])

    def deviation(self, x: Array) -> Array:
        """Compute the standard deviations (p, m) of the predictions at `x` (p, d)."""
        return np.column_stack([part.deviation(self._local(x)) for part in self._parts])

    def predict_with_gradient(self, x: Array) -> tuple[Array, Array]:
        """Predict the objectives (p, m) at `x` (p, d), and their gradients (p, m, d)."""
        z = self._local(x)
        values, slopes = zip(*(part.predict_with_gradient(z) for part in self._parts), strict=True)
        return np.array(values).T, np.array(slopes).swapaxes(0, 1) / self._radius

    def _local(self, x: Array) -> Array:
        return (x - self._centre) / self._radius


def fit_surrogate(space: Space, history: History, samples: int = 250) -> Callable[[Array], Array]:
    """Fit one smooth model along the whole front, from points (p, d) to objectives (p, m)."""
    if not history.evaluated.any():
        raise OptionError("a surrogate needs at least one completed evaluation")
    x, f = space.to_unit(history.x[history.evaluated]), history.f[history.evaluated]
    front = np.flatnonzero(front_mask(f))
    front = front[np.argsort(f[front, 0])]
    kept = front[np.linspace(0, len(front) - 1, min(len(front), samples // 2)).astype(np.intp)]
    others = np.setdiff1d(np.arange(len(x)), front)
    distance = KDTree(x[kept]).query(x)[0]
    near = neighbourhood(others, distance, samples - len(kept), np.random.default_rng(0))
    rows, centre = np.concatenate([kept, near]), x[kept].mean(axis=0)
    spread = np.linalg.norm(x[rows] - centre, axis=1)
    radius = max(float(np.median(spread)), float(spread[: len(kept)].max())) or 1.0
    try:
        model = LocalModel(x[rows], f[rows], centre, radius)
    except np.linalg.LinAlgError as error:
        raise OptionError(f"no surrogate fits these evaluations: {error}") from error
    return lambda points: model.predict(space.to_unit(points))
