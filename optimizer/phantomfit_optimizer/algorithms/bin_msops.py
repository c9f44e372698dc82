"""Bin_MSOPS (Knowles and Hughes 2005, 2 and 6.1): samples the largest gaps beside good points."""

import copy

import numpy as np
from pydantic import Field

from phantomfit_optimizer.algorithm import INTEGERS, Algorithm, Array, History, Indices, Space
from phantomfit_optimizer.design import batch_generator, fill_batch
from phantomfit_optimizer.operators.weights import normalized, simplex_lattice
from phantomfit_optimizer.options import AlgorithmOptions

HANDLES = (INTEGERS,)
TARGET_VECTORS = 30
TOURNAMENT = 20
REACH = 0.02  # dₚ
# The paper gives the least area of a cell as 0.005². In d variables it is read as 0.005ᵈ.
LEAST_SIDE = 0.005
# The deviation of a new point from its cell's centre, in sides. The paper does not give it.
SCATTER = 0.125


class Options(AlgorithmOptions):
    initial_points: int = Field(
        20, ge=1, le=100_000, description="So many points explore before any exploits."
    )
    exploration: float = Field(0.06, ge=0, le=1, description="The share that explores after them.")


class Cells:
    """The leaves of the binary tree: empty boxes (k, d) that tile the unit cube.

    No method changes an array in place, so a shallow copy is independent.
    """

    def __init__(self, variables: int) -> None:
        self.lower, self.upper = np.zeros((1, variables)), np.ones((1, variables))
        self._log_volumes = np.zeros(1)

    def split(self, point: Array) -> None:
        """Split the cell that holds `point` at that point, leaving parts as cubic as possible."""
        inside = ((self.lower <= point) & (point <= self.upper)).all(axis=1)
        if not inside.any():
            return
        cell = inside.argmax()
        low, high = self.lower[cell], self.upper[cell]
        cuttable = (low < point) & (point < high)
        if not cuttable.any():
            return
        sides = np.log(high - low)
        parts = np.log(np.where(cuttable, [point - low, high - point], 1))
        volumes = sides.sum() - sides + parts
        # d times the variance of each part's log sides, which is zero for a cube.
        oblong = sides @ sides - sides**2 + parts**2 - volumes**2 / len(point)
        axis = np.where(cuttable, oblong.sum(axis=0), np.inf).argmin()
        self.lower, self.upper = np.vstack([self.lower, low]), np.vstack([self.upper, high])
        self.upper[cell, axis] = self.lower[-1, axis] = point[axis]
        self._log_volumes = np.append(self._log_volumes, volumes[1, axis])
        self._log_volumes[cell] = volumes[0, axis]

    def largest(self, near: Array | None = None) -> int:
        """Find the largest cell, or with `near` the largest within reach of that point.

        If no cell of a useful size is within reach, the nearest one is taken.
        """
        allowed = self._log_volumes >= self.lower.shape[1] * np.log(LEAST_SIDE)
        if near is None or not allowed.any():
            return int(self._log_volumes.argmax())
        gaps = np.maximum(self.lower - near, near - self.upper).max(axis=1)
        within = allowed & (gaps <= max(REACH, gaps[allowed].min()))
        return int(np.where(within, self._log_volumes, -np.inf).argmax())

    def sample(self, cell: int, rng: np.random.Generator) -> Array:
        """Draw a point (d,) near the centre of a cell."""
        low, high = self.lower[cell], self.upper[cell]
        return np.asarray(low + (high - low) * rng.normal(0.5, SCATTER, len(low)).clip(0.01, 0.99))


def msops_order(f: Array) -> Indices:
    """Order the rows of `f` (n, m), best first, by their ranks on the target vectors.

    Rows are compared by their best rank on any target, then by their next best, and so on.
    """
    targets = simplex_lattice(f.shape[1], TARGET_VECTORS)
    if f.shape[1] == 2:
        angles = np.linspace(0, np.pi / 2, TARGET_VECTORS)
        targets = np.column_stack([np.cos(angles), np.sin(angles)])
    scores = (normalized(f)[:, None] * targets).max(axis=2)  # Equation 3.
    ranks = [np.searchsorted(np.sort(column), column) for column in scores.T]
    return np.lexsort(np.sort(ranks, axis=0)[::-1])


class BinMsops:
    """Samples the largest empty cell, either anywhere (to explore) or near a good point."""

    def __init__(self, space: Space, seed: int, options: Options) -> None:
        self._space, self._seed, self._options = space, seed, options
        self._cache = np.empty((0, space.variables)), Cells(space.variables)

    def propose(self, history: History, count: int) -> Array:
        """Propose a batch. Each point splits its cell at once, so the next one goes elsewhere."""
        rng, x = batch_generator(self._seed, history), self._space.to_unit(history.x)
        cells, good = self._cells(x), x[history.evaluated]
        if len(good):
            good = good[msops_order(history.f[history.evaluated])]
        points = np.empty((count, self._space.variables))
        for row in range(count):
            near = None
            started = len(history) + row >= self._options.initial_points
            if started and len(good) and rng.random() >= self._options.exploration:
                near = good[rng.choice(len(good), min(TOURNAMENT, len(good)), replace=False).min()]
            points[row] = cells.sample(cells.largest(near), rng)
            cells.split(points[row])
        return fill_batch(self._space.from_unit(points), count, self._space, history, rng)

    def _cells(self, x: Array) -> Cells:
        """Build the cells that the points `x` make, reusing the last call's if `x` extends it."""
        done, cells = self._cache
        if not np.array_equal(x[: len(done)], done):
            done, cells = x[:0], Cells(self._space.variables)
        cells = copy.copy(cells)
        for point in x[len(done) :]:
            cells.split(point)
        self._cache = x, cells
        return copy.copy(cells)


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    return BinMsops(space, seed, options)
