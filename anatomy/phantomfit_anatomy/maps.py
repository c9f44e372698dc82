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
    """A map from points to points, such as a `Field`. Each method takes finite positions (n, 3)."""

    def map(self, points: Array) -> Array:
        """Map the points, extrapolating those that are not covered. NaN means undefined."""

    def covers(self, points: Array) -> Voxels:
        """Say whether each point lies in the region that the map was made for."""

    def gradient(self, points: Array) -> Array:
        """Return the Jacobian matrices (n, 3, 3) at the points."""


@dataclass(frozen=True, eq=False)
class Linear:
    """The affine map given by a (4, 4) matrix."""

    matrix: Array

    def map(self, points: Array) -> Array:
        return move_points(points, self.matrix)

    def covers(self, points: Array) -> Voxels:
        return np.ones(len(points), bool)

    def gradient(self, points: Array) -> Array:
        return np.broadcast_to(self.matrix[:3, :3], (len(points), 3, 3))


@dataclass(frozen=True, eq=False)
class Spline:
    """The map x → x + u(x), where u is the B-spline with `coefficients` (i, j, k, 3) on `grid`."""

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
        """Say whether each point lies far enough inside the grid to have all its control points."""
        indices, rim = self.grid.to_index(points), (self.order - 1) / 2 - 1e-4
        within = (indices >= rim) & (indices <= np.array(self.grid.shape) - 1 - rim)
        return np.asarray(within.all(axis=1))

    def gradient(self, points: Array) -> Array:
        return _differences(self, points)


class ThinPlate:
    """The thin-plate spline that takes `starts` (n, 3) to `ends`. Its kernel in 3D is r."""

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
    """The composition of two maps, x → second(first(x))."""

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
        """Apply the first map, and say where it is defined. Other points are left in place."""
        between = self.first.map(points)
        defined = _sensible(between)
        return np.where(defined[:, None], between, points), defined


@dataclass(frozen=True, eq=False)
class Sum:
    """The map x → first(x) + second(x) − x, which adds two displacements at the same point."""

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
    """The inverse of a map, found by Newton's method.

    Where the map folds, it gives one of the solutions. Where it finds none, it gives NaN.
    """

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
        """Return the residuals (n, 3). Where the map is undefined, they are too large to accept."""
        misses = self.undone.map(guesses) - goals
        return np.where(_sensible(misses)[:, None], misses, 1e6)


def chain(*steps: PointMap) -> PointMap:
    """Compose the maps, given in the order in which they apply. Leading matrices are merged."""
    whole = steps[0]
    for step in steps[1:]:
        if isinstance(whole, Linear) and isinstance(step, Linear):
            whole = Linear(step.matrix @ whole.matrix)
        else:
            whole = Chain(whole, step)
    return whole


def added(first: PointMap, second: PointMap) -> PointMap:
    """Return the map whose displacement is the sum of the two maps' displacements."""
    if isinstance(first, Linear) and isinstance(second, Linear):
        return Linear(first.matrix + second.matrix - np.eye(4))
    return Sum(first, second)


def inverse(of: PointMap) -> PointMap:
    """Invert a map, exactly where possible. Raises `LinAlgError` for a singular matrix."""
    if isinstance(of, Linear):
        return Linear(np.asarray(np.linalg.inv(of.matrix), float))
    if isinstance(of, Chain):
        return Chain(inverse(of.second), inverse(of.first))
    return of.undone if isinstance(of, Inverse) else Inverse(of)


def _sensible(points: Array) -> Voxels:
    """Say whether each point (n, 3) is finite and of a plausible size."""
    return np.asarray((np.abs(points) < 1e6).all(axis=1))


def _inverted(matrices: Array) -> Array:
    """Invert matrices (n, 3, 3), giving the identity for those that are nearly singular."""
    matrices = np.nan_to_num(matrices, posinf=0, neginf=0)
    usable = np.abs(np.linalg.det(matrices)) > 1e-3
    return np.asarray(np.linalg.inv(np.where(usable[:, None, None], matrices, np.eye(3))), float)


def _differences(of: PointMap, points: Array) -> Array:
    """Estimate a map's Jacobian matrices (n, 3, 3) by forward differences."""
    ends = of.map(points)
    changes = [of.map(points + step) - ends for step in _DIFFERENCE_MM * np.eye(3)]
    return np.asarray(np.stack(changes, axis=2) / _DIFFERENCE_MM)
