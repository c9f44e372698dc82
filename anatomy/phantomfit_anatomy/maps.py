"""Maps from points to points, and ways to join and invert them. All is in LPS millimetres."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates

from phantomfit_anatomy.grid import Array, Grid, Voxels, move_points

# An inverse has found a point when the map takes it this close to where it should go.
INVERSE_TOLERANCE_MM = 1e-3
_NEWTON_STEPS = 60
_DIFFERENCE_MM = 0.01


class PointMap(Protocol):
    """Each method takes finite positions (n, 3). A `Field` is one such map."""

    def map(self, points: Array) -> Array:
        """Where the points go: extrapolated if they are not covered, NaN if that is undefined."""

    def covers(self, points: Array) -> Voxels:
        """Whether the map was made for each point."""

    def gradient(self, points: Array) -> Array:
        """The Jacobian matrices (n, 3, 3)."""


@dataclass(frozen=True, eq=False)
class Linear:
    """The map of a (4, 4) matrix."""

    matrix: Array

    def map(self, points: Array) -> Array:
        return move_points(points, self.matrix)

    def covers(self, points: Array) -> Voxels:
        return np.ones(len(points), bool)

    def gradient(self, points: Array) -> Array:
        return np.broadcast_to(self.matrix[:3, :3], (len(points), 3, 3))


@dataclass(frozen=True, eq=False)
class Spline:
    """x → x + u(x), where u is the B-spline with `coefficients` (i, j, k, 3) on `grid`."""

    grid: Grid
    coefficients: NDArray[np.floating]
    order: int = 3

    def map(self, points: Array) -> Array:
        indices = self.grid.to_index(points).T
        shifts = [
            map_coordinates(own, indices, float, self.order, mode="nearest", prefilter=False)
            for own in np.moveaxis(self.coefficients, -1, 0)
        ]
        return np.asarray(points + np.stack(shifts, axis=1))

    def covers(self, points: Array) -> Voxels:
        """The outer control points only shape the spline: it is complete further in."""
        indices, rim = self.grid.to_index(points), (self.order - 1) / 2 - 1e-4
        within = (indices >= rim) & (indices <= np.array(self.grid.shape) - 1 - rim)
        return np.asarray(within.all(axis=1))

    def gradient(self, points: Array) -> Array:
        return _differences(self, points)


class ThinPlate:
    """The thin-plate spline, whose kernel in space is r, that takes `starts` (n, 3) to `ends`."""

    def __init__(self, starts: Array, ends: Array) -> None:
        from scipy.interpolate import RBFInterpolator

        self._spline = RBFInterpolator(starts, ends, kernel="linear", degree=1)

    def map(self, points: Array) -> Array:
        return np.asarray(self._spline(points))

    def covers(self, points: Array) -> Voxels:
        return np.ones(len(points), bool)

    def gradient(self, points: Array) -> Array:
        return _differences(self, points)


@dataclass(frozen=True, eq=False)
class Chain:
    """x → second(first(x))."""

    first: PointMap
    second: PointMap

    def map(self, points: Array) -> Array:
        between, defined = self._between(points)
        return np.where(defined[:, None], self.second.map(between), np.nan)

    def covers(self, points: Array) -> Voxels:
        between, defined = self._between(points)
        return defined & self.first.covers(points) & self.second.covers(between)

    def gradient(self, points: Array) -> Array:
        return self.second.gradient(self._between(points)[0]) @ self.first.gradient(points)

    def _between(self, points: Array) -> tuple[Array, Voxels]:
        between = self.first.map(points)
        defined = _sensible(between)
        return np.where(defined[:, None], between, points), defined


@dataclass(frozen=True, eq=False)
class Sum:
    """x → first(x) + second(x) − x: both displacements are taken at the point itself."""

    first: PointMap
    second: PointMap

    def map(self, points: Array) -> Array:
        return self.first.map(points) + self.second.map(points) - points

    def covers(self, points: Array) -> Voxels:
        return self.first.covers(points) & self.second.covers(points)

    def gradient(self, points: Array) -> Array:
        return np.asarray(self.first.gradient(points) + self.second.gradient(points) - np.eye(3))


@dataclass(frozen=True, eq=False)
class Inverse:
    """Undoes a map by Newton's method. Where the map folds, it finds one of the answers."""

    undone: PointMap

    def map(self, points: Array) -> Array:
        found, reach = points.astype(float), np.ones(len(points))
        misses = self._misses(found, points)
        for _ in range(_NEWTON_STEPS):
            errors = np.linalg.norm(misses, axis=1)
            if not len(rest := np.flatnonzero(errors > INVERSE_TOLERANCE_MM)):
                break
            slopes = _inverted(self.undone.gradient(found[rest]))
            tried = found[rest] - reach[rest, None] * np.einsum("nij,nj->ni", slopes, misses[rest])
            new = self._misses(tried, points[rest])
            better = np.linalg.norm(new, axis=1) < errors[rest]
            found[rest[better]], misses[rest[better]] = tried[better], new[better]
            reach[rest] = np.where(better, np.minimum(2 * reach[rest], 1), reach[rest] / 2)
        found[np.linalg.norm(misses, axis=1) > INVERSE_TOLERANCE_MM] = np.nan
        return found

    def covers(self, points: Array) -> Voxels:
        found = self.map(points)
        return _sensible(found) & self.undone.covers(np.nan_to_num(found))

    def gradient(self, points: Array) -> Array:
        return _inverted(self.undone.gradient(np.nan_to_num(self.map(points))))

    def _misses(self, guesses: Array, goals: Array) -> Array:
        """Where the map is undefined, the miss is too large ever to be accepted."""
        misses = self.undone.map(guesses) - goals
        return np.where(_sensible(misses)[:, None], misses, 1e6)


def chain(*steps: PointMap) -> PointMap:
    """The steps in the order in which they apply. Matrices in a row become one."""
    whole = steps[0]
    for step in steps[1:]:
        if isinstance(whole, Linear) and isinstance(step, Linear):
            whole = Linear(step.matrix @ whole.matrix)
        else:
            whole = Chain(whole, step)
    return whole


def added(first: PointMap, second: PointMap) -> PointMap:
    if isinstance(first, Linear) and isinstance(second, Linear):
        return Linear(first.matrix + second.matrix - np.eye(4))
    return Sum(first, second)


def inverse(of: PointMap) -> PointMap:
    """Exact wherever it can be. Raises `LinAlgError` for a matrix that has no inverse."""
    if isinstance(of, Linear):
        return Linear(np.asarray(np.linalg.inv(of.matrix), float))
    if isinstance(of, Chain):
        return Chain(inverse(of.second), inverse(of.first))
    return of.undone if isinstance(of, Inverse) else Inverse(of)


def _sensible(points: Array) -> Voxels:
    return np.asarray((np.abs(points) < 1e6).all(axis=1))


def _inverted(matrices: Array) -> Array:
    """With the identity in place of those that have no inverse."""
    matrices = np.nan_to_num(matrices, posinf=0, neginf=0)
    usable = np.abs(np.linalg.det(matrices)) > 1e-3
    return np.asarray(np.linalg.inv(np.where(usable[:, None, None], matrices, np.eye(3))), float)


def _differences(of: PointMap, points: Array) -> Array:
    ends = of.map(points)
    changes = [of.map(points + step) - ends for step in _DIFFERENCE_MM * np.eye(3)]
    return np.asarray(np.stack(changes, axis=2) / _DIFFERENCE_MM)
