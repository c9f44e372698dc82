"""Works out a smooth quantity at a few knots of a grid, and interpolates it to every voxel."""

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline

from phantomfit_anatomy.grid import Array, Grid


def even_knots(grid: Grid, step_mm: float) -> tuple[list[Array], Array]:
    """Place knots about `step_mm` apart over a grid.

    Returns their voxel indices along each axis, and their positions (a, b, c, 3) in mm.
    """
    counts = np.ceil(np.array(grid.shape) * grid.spacing / step_mm).astype(int) + 2
    knots = [np.linspace(0, max(n - 1, 1), it) for n, it in zip(grid.shape, counts, strict=True)]
    return knots, grid.to_world(np.stack(np.meshgrid(*knots, indexing="ij"), axis=-1))


def between_knots(grid: Grid, knots: list[Array], values: Array) -> NDArray[np.float32]:
    """Interpolate values from the knots to every voxel (i, j, k, ...), by quadratic splines.

    `knots` holds the knots' voxel indices along each axis.
    """
    vectors = values.astype(np.float32)
    for axis in (2, 1, 0):
        spline = make_interp_spline(knots[axis], np.eye(len(knots[axis])), k=2)
        weights = spline(np.arange(grid.shape[axis])).astype(np.float32)
        vectors = np.moveaxis(np.tensordot(weights, vectors, (1, axis)), 0, axis)
    return np.ascontiguousarray(vectors)
