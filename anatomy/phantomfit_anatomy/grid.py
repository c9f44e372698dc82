"""Voxel grids in any orientation, and binary masks on them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Voxels = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Grid:
    """A regular grid of voxels in any orientation.

    The centre of voxel (i, j, k) lies at `origin + axes @ (i, j, k)`, in LPS millimetres. A window
    is another grid on the same lattice: it has the same axes, and its origin is shifted by whole
    voxels.
    """

    origin: Array
    axes: Array
    shape: tuple[int, int, int]

    @property
    def spacing(self) -> Array:
        """The voxel size (3,) along i, j and k, in mm."""
        return np.asarray(np.linalg.norm(self.axes, axis=0))

    @property
    def voxel_mm3(self) -> float:
        return abs(float(np.linalg.det(self.axes)))

    def to_world(self, indices: Array | Indices) -> Array:
        """Convert voxel indices (..., 3), which may be fractional, to positions (..., 3)."""
        return np.asarray(indices @ self.axes.T + self.origin)

    def to_index(self, points: Array) -> Array:
        """Convert positions (..., 3) to fractional voxel indices (..., 3)."""
        return np.asarray((points - self.origin) @ np.linalg.inv(self.axes).T)

    def row(self, i: int) -> Array:
        """Return the centres (j, k, 3) of the voxels whose first index is `i`."""
        along_j, along_k = (np.outer(np.arange(self.shape[a]), self.axes[:, a]) for a in (1, 2))
        return np.asarray((self.origin + i * self.axes[:, 0] + along_j)[:, None] + along_k)

    def start_of(self, window: "Grid") -> Indices:
        """Return the index (3,), in this grid, of a window's first voxel."""
        return np.rint(self.to_index(window.origin)).astype(np.int64)

    def slices(self, window: "Grid") -> tuple[slice, ...]:
        """Return the slices that select a window from this grid's arrays. It must lie inside."""
        start = self.start_of(window)
        return tuple(map(slice, start, start + window.shape))

    def corners(self) -> Array:
        """Return the centres (8, 3) of the corner voxels."""
        return self.to_world(np.array(list(itertools.product(*((0, n - 1) for n in self.shape)))))

    def window(self, start: Indices, stop: Indices) -> "Grid":
        """Return the window from index `start` up to `stop`, which may reach beyond this grid."""
        i, j, k = (int(n) for n in stop - start)
        return Grid(self.to_world(start), self.axes, (i, j, k))

    def around(self, points: Array, margin_mm: float = 0.0, *, clip: bool = False) -> "Grid":
        """Return the window that holds `points` (n, 3) and a margin.

        With `clip`, the window is cut to this grid's extent.
        """
        indices, margin = self.to_index(points), margin_mm / self.spacing
        start = np.floor(indices.min(axis=0) - margin + 1e-3).astype(np.int64)
        stop = np.ceil(indices.max(axis=0) + margin - 1e-3).astype(np.int64) + 1
        if clip:
            start, stop = np.clip(start, 0, self.shape), np.clip(stop, 0, self.shape)
        return self.window(start, stop)

    def strided(self, voxel_mm: float) -> "Grid":
        """Keep every nth voxel along each axis, so that they lie about `voxel_mm` apart."""
        steps = np.maximum(np.rint(voxel_mm / self.spacing), 1).astype(int)
        i, j, k = (-(-np.array(self.shape) // steps)).tolist()
        return Grid(self.origin, self.axes * steps, (i, j, k))

    def with_at_most(self, voxels: int) -> "Grid":
        """Return this grid, strided as little as is needed to have at most this many voxels."""
        grid, voxel_mm = self, float(self.spacing.min())
        while math.prod(grid.shape) > voxels:
            grid = self.strided(voxel_mm := 1.1 * voxel_mm)
        return grid

    def sampled(self, values: NDArray[Any], strided: "Grid") -> NDArray[Any]:
        """Return a view of this grid's `values` at the voxels of a strided window of it."""
        start, steps = self.start_of(strided), np.rint(strided.spacing / self.spacing).astype(int)
        return values[tuple(map(slice, start, start + steps * strided.shape, steps))]

    def moved(self, transform: Array) -> "Grid":
        """Return this grid moved by a (4, 4) transform."""
        return Grid(move_points(self.origin, transform), transform[:3, :3] @ self.axes, self.shape)

    def upright(self) -> "Grid":
        """Reorder and flip the axes, so that i, j and k run most nearly along L, P and S."""
        return Mask(self, np.broadcast_to(False, self.shape)).upright().grid


def move_points(points: Array, transform: Array) -> Array:
    """Apply a (4, 4) transform to positions (..., 3)."""
    return np.asarray(points @ transform[:3, :3].T + transform[:3, 3])


@dataclass(frozen=True, eq=False)
class Mask:
    """A region: `voxels` has the grid's shape and is indexed [i, j, k]."""

    grid: Grid
    voxels: Voxels

    @property
    def volume_cc(self) -> float:
        return int(np.count_nonzero(self.voxels)) * self.grid.voxel_mm3 / 1000

    def points(self) -> Array:
        """Return the centres (n, 3) of the region's voxels."""
        return self.grid.to_world(np.argwhere(self.voxels))

    def cropped(self, margin: int = 0) -> "Mask":
        """Crop a non-empty mask to its bounding box, with `margin` empty voxels all round."""
        used = [np.flatnonzero(self.voxels.any(axis=other)) for other in ((1, 2), (0, 2), (0, 1))]
        voxels = np.pad(self.voxels[tuple(slice(u[0], u[-1] + 1) for u in used)], margin)
        origin = self.grid.to_world(np.array([u[0] - margin for u in used]))
        i, j, k = voxels.shape
        return Mask(Grid(origin, self.grid.axes, (i, j, k)), voxels)

    def sampled(self, strided: Grid) -> "Mask":
        """Subsample the mask at the voxels of a strided window of its grid."""
        return Mask(strided, self.grid.sampled(self.voxels, strided).copy())

    def moved(self, transform: Array) -> "Mask":
        """Return the mask moved by a (4, 4) transform, without resampling it."""
        return Mask(self.grid.moved(transform), self.voxels)

    def upright(self) -> "Mask":
        """Reorder and flip the axes, so that i, j and k run most nearly along L, P and S."""
        cosines = np.abs(self.grid.axes / self.grid.spacing)
        order = max(itertools.permutations(range(3)), key=lambda o: cosines[range(3), o].sum())
        axes, voxels = self.grid.axes[:, order], self.voxels.transpose(order)
        backwards = np.diag(axes) < 0
        origin = self.grid.origin + axes @ (backwards * (np.array(voxels.shape) - 1))
        voxels = np.flip(voxels, tuple(np.flatnonzero(backwards).tolist()))
        i, j, k = voxels.shape
        # Adding zero turns -0.0 into 0.0, so that equal grids have equal bytes.
        return Mask(Grid(origin + 0.0, np.where(backwards, -axes, axes) + 0.0, (i, j, k)), voxels)

    def contains(self, points: Array) -> Voxels:
        """Say whether each position (..., 3) lies in one of the region's voxels."""
        indices = np.floor(self.grid.to_index(points) + 0.5).astype(np.int64)
        within = ((indices >= 0) & (indices < self.grid.shape)).all(axis=-1)
        found = np.zeros(within.shape, dtype=bool)
        found[within] = self.voxels[tuple(indices[within].T)]
        return found

    def on(self, grid: Grid) -> "Mask":
        """Resample onto another grid by nearest neighbour, which is exact where voxels coincide."""
        voxels = np.zeros(grid.shape, dtype=bool)
        if self.voxels.any():
            padded = self.cropped(1)
            part = grid.around(padded.grid.corners(), clip=True)
            aside = padded.grid.to_index(part.origin) - padded.grid.start_of(part)
            if np.array_equal(grid.axes, self.grid.axes) and np.abs(aside).max() < 1e-4:
                voxels[grid.slices(part)] = padded.voxels[padded.grid.slices(part)]
                return Mask(grid, voxels)
            for i, row in enumerate(voxels[grid.slices(part)]):
                row[:] = padded.contains(part.row(i))
        return Mask(grid, voxels)


def union(masks: Sequence[Mask]) -> Mask:
    """Merge the masks into one, on the lattice of the first."""
    if len(masks) == 1:
        return masks[0]
    grid = masks[0].grid.around(np.vstack([mask.cropped(1).grid.corners() for mask in masks]))
    return Mask(grid, np.logical_or.reduce([mask.on(grid).voxels for mask in masks])).cropped()
