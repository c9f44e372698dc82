"""A smooth signed distance to an organ, from a mask with whatever flaws real masks have."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from phantomfit_anatomy.grid import Array, Grid, Mask, Voxels

_MARGIN_MM = 6.0
_BRIDGED_GAP_MM = 6.0
_MOST_SAMPLES = 2e6


@dataclass(frozen=True, eq=False)
class LevelSet:
    """The signed distance to an organ's surface in mm, which is negative inside.

    It is stored on cubic voxels along the organ's principal axes. Call it with points (n, 3) to
    interpolate it.
    """

    grid: Grid
    distance: Array

    @property
    def inside(self) -> Mask:
        return Mask(self.grid, self.distance < 0)

    def __call__(self, points: Array) -> Array:
        return self.sample(self.distance, points)

    def sample(self, field: Array, points: Array) -> Array:
        """Interpolate a field on this grid at points (n, 3)."""
        indices = self.grid.to_index(points).T
        return np.asarray(ndimage.map_coordinates(field, indices, order=1, mode="nearest"))


def level_set(mask: Mask, *, several: bool = False) -> LevelSet:
    """Compute a smooth signed distance to the organ in a mask.

    It drops stray islands, bridges a skipped slice, fills cavities and smooths the steps between
    slices.

    Only the largest piece is kept, unless the organ may have `several`, as loops of bowel do.
    """
    mask = _solid(mask, several)
    grid = _principal_grid(mask)
    step = float(grid.spacing[0])
    to_mask = np.linalg.inv(mask.grid.axes)
    share = ndimage.affine_transform(
        ndimage.gaussian_filter(mask.voxels.astype(np.float32), 0.4),
        to_mask @ grid.axes,
        to_mask @ (grid.origin - mask.grid.origin),
        grid.shape,
        order=1,
    )
    inside = share >= min(0.5, share.max() / 2)
    # Distances run between voxel centres, and the surface lies halfway.
    distance = ndimage.distance_transform_edt(~inside) - 0.5
    box = grid.slices(Mask(grid, inside).cropped(1).grid)
    distance[inside] = 0.5 - ndimage.distance_transform_edt(inside[box])[inside[box]]
    distance = ndimage.gaussian_filter(distance * step, 0.8)
    # Smoothing shrinks a convex body; move the surface back to enclose the mask's volume.
    voxels = min(distance.size - 1, round(1000 * mask.volume_cc / grid.voxel_mm3))
    return LevelSet(grid, distance - np.partition(distance.ravel(), voxels)[voxels])


def _solid(mask: Mask, several: bool) -> Mask:
    """Remove a mask's small islands, bridge its gaps and fill its cavities."""
    mask = mask.cropped(margin=2)
    labels, _ = ndimage.label(mask.voxels, np.ones((3, 3, 3)))
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    voxels = (sizes >= 0.02 * sizes.max())[labels]
    if several:
        # Loops that lie close stay apart; only a gap through the whole organ is a skipped slice.
        used = [np.flatnonzero(voxels.any(axis=other)) for other in ((1, 2), (0, 2), (0, 1))]
        gapped = [axis for axis in range(3) if (np.diff(used[axis]) > 1).any()]
        voxels = _bridge(voxels, mask.grid.spacing, gapped)
    elif np.count_nonzero(sizes >= 0.02 * sizes.max()) > 1:
        voxels = _bridge(voxels, mask.grid.spacing, [0, 1, 2])
        labels, _ = ndimage.label(voxels, np.ones((3, 3, 3)))
        voxels = labels == 1 + np.argmax(np.bincount(labels.ravel())[1:])
    return Mask(mask.grid, ndimage.binary_fill_holes(voxels)).cropped(margin=2)


def _bridge(voxels: Voxels, spacing: Array, axes: list[int]) -> Voxels:
    """Close gaps along each axis in turn."""
    for axis in axes:
        reach = int(np.ceil(_BRIDGED_GAP_MM / 2 / spacing[axis]))
        grown = ndimage.maximum_filter1d(voxels, 2 * reach + 1, axis, mode="constant")
        voxels = voxels | ndimage.minimum_filter1d(grown, 2 * reach + 1, axis, mode="constant")
    return voxels


def _principal_grid(mask: Mask) -> Grid:
    """Make a grid on the organ's principal axes, so its mesh hardly depends on the scan's axes."""
    points = mask.points()
    centre = points.mean(axis=0)
    points = points - centre
    axes = np.linalg.eigh(points.T @ points)[1]
    axes *= np.where(np.sum((points @ axes) ** 3, axis=0) < 0, -1, 1)
    axes[:, 0] = np.cross(axes[:, 1], axes[:, 2])
    local = points @ axes
    margin = _MARGIN_MM + mask.grid.spacing.max()
    low, high = local.min(axis=0) - margin, local.max(axis=0) + margin
    step = max(1.0, float(np.cbrt(np.prod(high - low) / _MOST_SAMPLES)))
    i, j, k = (int(size) for size in np.ceil((high - low) / step) + 1)
    return Grid(centre + axes @ low, axes * step, (i, j, k))
