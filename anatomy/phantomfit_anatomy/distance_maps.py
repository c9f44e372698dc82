"""The signed distance to a region's surface, and points on that surface."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from phantomfit_anatomy.grid import Array, Grid, Mask

_MARGIN_MM = 20.0


@dataclass(frozen=True, eq=False)
class DistanceMap:
    """The signed distance in mm from each voxel of `grid` to a surface, negative inside."""

    grid: Grid
    mm: Array

    @classmethod
    def of(cls, mask: Mask, voxel_mm: float) -> "DistanceMap":
        """Compute a mask's distance map, skipping voxels where they are finer than `voxel_mm`."""
        mask = _coarsened(mask, voxel_mm)
        grid = mask.grid.around(mask.grid.corners(), _MARGIN_MM)
        inside, spacing = mask.on(grid).voxels, grid.spacing
        to_region, to_rest = (
            ndimage.distance_transform_edt(it, spacing) for it in (~inside, inside)
        )
        half_voxel = spacing.min() / 2
        return cls(grid, np.where(inside, half_voxel - to_rest, to_region - half_voxel))

    def __call__(self, points: Array) -> Array:
        """Interpolate the distance (n,) at points (n, 3). Beyond the grid it keeps growing."""
        indices = self.grid.to_index(points)
        within = np.clip(indices, 0, np.array(self.grid.shape) - 1)
        beyond = np.linalg.norm((indices - within) * self.grid.spacing, axis=1)
        return np.asarray(ndimage.map_coordinates(self.mm, within.T, order=1) + beyond)


def surface_points(mask: Mask, count: int) -> Array:
    """Sample at most `count` points (n, 3), each midway between an inside and an outside voxel."""
    mask = mask.cropped(1)
    faces = [
        np.argwhere(np.diff(mask.voxels, axis=axis)) + step / 2
        for axis, step in enumerate(np.eye(3))
    ]
    return mask.grid.to_world(np.random.default_rng(0).permutation(np.vstack(faces))[:count])


def _coarsened(mask: Mask, voxel_mm: float) -> Mask:
    """Crop a mask, and subsample it as far as possible without exceeding `voxel_mm`."""
    mask = mask.cropped()
    i, j, k = strides = np.maximum(voxel_mm // mask.grid.spacing, 1).astype(int)
    voxels = mask.voxels[::i, ::j, ::k]
    a, b, c = voxels.shape
    return Mask(Grid(mask.grid.origin, mask.grid.axes * strides, (a, b, c)), voxels)
