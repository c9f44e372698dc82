"""Voxel grids in any orientation, and binary masks on them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Voxels = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Grid:
    """The centre of voxel (i, j, k) lies at `origin + axes @ (i, j, k)`, in LPS millimetres."""

    origin: Array
    axes: Array
    shape: tuple[int, int, int]

    @property
    def spacing(self) -> Array:
        return np.asarray(np.linalg.norm(self.axes, axis=0))

    @property
    def voxel_mm3(self) -> float:
        return abs(float(np.linalg.det(self.axes)))

    def to_world(self, indices: Array | Indices) -> Array:
        """Positions (..., 3) of voxel indices (..., 3), which may be fractional."""
        return np.asarray(indices @ self.axes.T + self.origin)

    def to_index(self, points: Array) -> Array:
        """Fractional voxel indices (..., 3) of positions (..., 3)."""
        return np.asarray((points - self.origin) @ np.linalg.inv(self.axes).T)


@dataclass(frozen=True, eq=False)
class Mask:
    """A region: `voxels` has the grid's shape and is indexed [i, j, k]."""

    grid: Grid
    voxels: Voxels

    @property
    def volume_cc(self) -> float:
        return int(np.count_nonzero(self.voxels)) * self.grid.voxel_mm3 / 1000

    def points(self) -> Array:
        """Centres (n, 3) of the region's voxels."""
        return self.grid.to_world(np.argwhere(self.voxels))

    def cropped(self, margin: int = 0) -> "Mask":
        """The same non-empty region on its bounding box, with `margin` empty voxels all round."""
        used = [np.flatnonzero(self.voxels.any(axis=other)) for other in ((1, 2), (0, 2), (0, 1))]
        voxels = np.pad(self.voxels[tuple(slice(u[0], u[-1] + 1) for u in used)], margin)
        origin = self.grid.to_world(np.array([u[0] - margin for u in used]))
        i, j, k = voxels.shape
        return Mask(Grid(origin, self.grid.axes, (i, j, k)), voxels)
