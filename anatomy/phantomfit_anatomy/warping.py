"""Carries masks through any map of points."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.ndimage import map_coordinates

from phantomfit_anatomy.grid import Array, Grid, Mask
from phantomfit_common.cores import usable_cores

# The coarse search's step, and its margin round the mask. The step is fine enough that every part
# of an organ lies close to a sample that lands within the margin.
_SEARCH_MM, _NEAR_MM = 6.0, 8.0


def pulled_mask(mask: Mask, to_mask: Callable[[Array], Array], grid: Grid) -> Mask:
    """Warp a mask onto `grid`, keeping the voxels whose centres `to_mask` maps into the mask."""
    mask, voxels = mask.cropped(1), np.zeros(grid.shape, bool)
    strides = np.maximum(_SEARCH_MM // grid.spacing, 1).astype(int)
    ticks = (
        np.r_[0:count:step, count - 1] for count, step in zip(grid.shape, strides, strict=True)
    )
    samples = grid.to_world(np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 3))
    landed, slack = mask.grid.to_index(to_mask(samples)), _NEAR_MM / mask.grid.spacing
    near = ((landed > -slack) & (landed < mask.grid.shape + slack)).all(axis=1)
    if near.any():
        box = grid.around(samples[near], _SEARCH_MM, clip=True)
        rows = voxels[grid.slices(box)]

        def fill(i: int) -> None:
            indices = np.nan_to_num(mask.grid.to_index(to_mask(box.row(i).reshape(-1, 3))), nan=-9)
            share = map_coordinates(mask.voxels.view(np.uint8), indices.T, output=float, order=1)
            rows[i] = share.reshape(rows.shape[1:]) >= 0.5

        with ThreadPoolExecutor(usable_cores()) as pool:
            list(pool.map(fill, range(len(rows))))
    return Mask(grid, voxels)
