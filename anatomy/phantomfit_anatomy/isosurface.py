"""Triangulates the surface of a mask, coarsely enough to be drawn."""

import numpy as np
from scipy.ndimage import gaussian_filter
from skimage.measure import block_reduce, marching_cubes

from phantomfit_anatomy.grid import Array, Indices, Mask

FINEST_MM = 1.4
MOST_TRIANGLES = 40_000


def isosurface(mask: Mask) -> tuple[Array, Indices]:
    """Triangulate the surface of a non-empty mask.

    Returns the vertices (n, 3) in LPS millimetres, and the triangles (k, 3), which face outward.
    Voxels are pooled into blocks of about `FINEST_MM`, or larger ones for a large organ. The
    surface runs where a block is half full, so it keeps detail finer than the blocks.
    """
    mask = mask.cropped(1)
    spacing = mask.grid.spacing
    faces = [np.count_nonzero(np.diff(mask.voxels, axis=axis)) for axis in range(3)]
    area_mm2 = faces @ (mask.grid.voxel_mm3 / spacing)
    block_mm = max(FINEST_MM, float(np.sqrt(2 * area_mm2 / MOST_TRIANGLES)))
    block = np.maximum(1, np.rint(block_mm / spacing)).astype(int)
    share = np.pad(block_reduce(mask.voxels, tuple(block.tolist()), np.mean), 2)
    # This blur rounds off the voxels' steps, but keeps a sheet that is one voxel thick.
    share = gaussian_filter(share, 0.5)
    indices, triangles, *_ = marching_cubes(share, 0.499 * share.max(), gradient_direction="ascent")
    if np.linalg.det(mask.grid.axes) < 0:
        triangles = triangles[:, ::-1]
    return mask.grid.to_world((indices - 2) * block + (block - 1) / 2), triangles.astype(np.int64)
