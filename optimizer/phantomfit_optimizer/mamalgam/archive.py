"""The elitist archive, thinned on a grid in objective space (Luong and Bosman 2012)."""

import numpy as np
from numpy.typing import NDArray

from phantomfit_optimizer.algorithm import Array, Indices
from phantomfit_optimizer.mamalgam.dominance import cell_hashes, empty_sieve, offer, store

FINEST_GRID = 2.0**20
FILL_AFTER_THINNING = 0.75


class Archive:
    """At most `size` points, none dominating another: `x` is (n, d) and `f` is (n, m)."""

    def __init__(self, variables: int, objectives: int, size: int) -> None:
        self._size = size
        self._grid: tuple[Array, Array] | None = None
        self._rebuild(np.empty((0, variables)), np.empty((0, objectives)), size)

    @property
    def x(self) -> Array:
        return self.points(slice(None))

    def points(self, rows: Indices | slice) -> Array:
        """Return `x[rows]`, without copying the other rows."""
        return self._x.take(self._members[rows], axis=0)

    def add(self, x: Array, f: Array) -> NDArray[np.bool_]:
        """Offer points to the archive, and return which of them it took."""
        if len(self.f) + len(f) > len(self._x):
            self._rebuild(self.x, self.f, self._size + len(f))
        taken = self._insert(x, f)
        if len(self.f) > self._size:
            self._thin()
        return taken

    def _insert(self, x: Array, f: Array) -> NDArray[np.bool_]:
        f = np.ascontiguousarray(f, dtype=np.float64)
        cells = np.full(len(f), np.nan) if self._grid is None else cell_hashes(f, *self._grid)
        slots = offer(self._sieve, self._f, self._free, self._counts, f, cells)
        self._members = store(
            self._sieve, self._x, slots, np.ascontiguousarray(x, dtype=np.float64)
        )
        self.f: Array = self._f.take(self._members, axis=0)
        return slots >= 0

    def _rebuild(self, x: Array, f: Array, capacity: int) -> None:
        """Allocate empty storage for `capacity` points, and insert these points into it."""
        self._x, self._f = np.empty((capacity, x.shape[1])), np.empty((capacity, f.shape[1]))
        self._sieve = empty_sieve(capacity)
        self._free, self._counts = np.empty(capacity, np.int64), np.zeros(2, np.int64)
        self._insert(x, f)

    def _thin(self) -> None:
        """Bisect for the finest grid that leaves room, and keep one point in each cell."""
        origin, span = self.f.min(axis=0), np.maximum(np.ptp(self.f, axis=0), 1e-300)
        coarse, fine = 0.5, FINEST_GRID
        for _ in range(8):
            middle = (coarse * fine) ** 0.5
            cells = np.sort(cell_hashes(self.f, origin, span / middle))
            if 1 + np.count_nonzero(np.diff(cells)) > FILL_AFTER_THINNING * self._size:
                fine = middle
            else:
                coarse = middle
        self._grid = origin, span / coarse
        # The best in each objective goes first, so that the front keeps its extent.
        order = np.concatenate([self.f.argmin(axis=0), np.arange(len(self.f))])
        self._rebuild(self.points(order), self.f[order], len(self._x))
