"""Carries the space round the organs along with their surfaces.

Interpolating the surface's displacement in one go would fold space wherever an organ moves further
than it is thick. So the surface travels in small steps, and every point drifts with a velocity
interpolated from it (Shepard 1968). Small smooth steps compose into a map that keeps outside points
outside.
"""

import numpy as np
from numpy.typing import NDArray

from phantomfit_anatomy.grid import Array, Grid
from phantomfit_common.compiled import compiled_fast
from phantomfit_phantom.meshing.knots import between_knots
from phantomfit_phantom.meshing.vectors import Singles

_KNOT_MM = 4.0
_STEP_MM = 5.0
_REACH_MM = 45.0
_MOST_MARKERS = 1500


def drift(grid: Grid, start: Array, end: Array, areas: Array) -> NDArray[np.float32]:
    """Compute the displacements (i, j, k, 3) of a grid's voxels as the organs' surfaces move.

    The surface nodes go from `start` to `end`, both (n, 3), and stand for the `areas` (n,) in mm².
    """
    start, end, areas = _markers(start, end, areas)
    indices = grid.to_index(start)
    knots = [_knots(indices[:, axis], grid.shape[axis], grid.spacing[axis]) for axis in range(3)]
    origins = grid.to_world(np.stack(np.meshgrid(*knots, indexing="ij"), axis=-1))
    points = origins.reshape(-1, 3).copy()
    steps = int(np.clip(np.linalg.norm(end - start, axis=1).max() / _STEP_MM, 2, 16))
    move = (end - start) / steps
    for step in range(steps):
        points += _interpolate(points, start + step * move, move, areas)

    return between_knots(grid, knots, points.reshape(origins.shape) - origins)


def _markers(start: Array, end: Array, areas: Array) -> tuple[Array, Array, Array]:
    """Thin the nodes to one per cube if there are many, so that fine meshes cost no more.

    Each node that is kept takes the area of its whole cube.
    """
    cube_mm, kept, owner = 2.0, np.arange(len(start)), np.arange(len(start))
    while len(kept) > _MOST_MARKERS:
        cubes = np.floor(start / cube_mm).astype(np.int64)
        cubes -= cubes.min(axis=0)
        keys = np.ravel_multi_index(tuple(cubes.T), cubes.max(axis=0) + 1)
        _, kept, owner = np.unique(keys, return_index=True, return_inverse=True)
        cube_mm *= 1.15
    return start[kept], end[kept], np.asarray(np.bincount(owner, areas), float)


def _knots(indices: Array, count: int, spacing_mm: float) -> Array:
    """Choose voxel indices that span an axis: close together at the organs, ever wider beyond."""
    step = _KNOT_MM / spacing_mm
    near = np.arange(indices.min() - step, indices.max() + 2 * step, step)
    beyond = np.cumsum(step * 1.4 ** np.arange(1, 25))
    knots = np.concatenate([near[0] - beyond[::-1], near, near[-1] + beyond])
    first, last = np.searchsorted(knots, [0, count - 1])
    return knots[max(first - 2, 0) : last + 2]


def _interpolate(points: Array, markers: Array, values: Array, areas: Array) -> Array:
    """Interpolate `values` (n, 3) from the markers to the points (k, 3).

    The weights are area / distance⁴, and the result fades to zero far away.
    """
    centre = markers.mean(axis=0)
    known = np.vstack([(markers - centre).T, areas * values.T, areas])
    sums = np.empty((len(points), 4), np.float32)
    _weigh((points - centre).astype(np.float32), np.ascontiguousarray(known, np.float32), sums)
    # Far tissue, which stays put, weighs as much as a flat surface does from _REACH_MM away.
    return np.asarray(sums[:, :3] / (sums[:, 3:] + np.pi / _REACH_MM**2))


@compiled_fast
def _weigh(points: Singles, known: Singles, sums: Singles) -> None:
    """Sum four quantities over the markers, weighted by 1 / distance⁴, into `sums` (k, 4).

    The first three rows of `known` (7, n) are the markers' positions, and the rest are the
    quantities.
    """
    one = np.float32(1)  # mm², which keeps the weights finite
    for point in range(len(points)):
        x, y, z = points[point, 0], points[point, 1], points[point, 2]
        a = b = c = d = np.float32(0)
        for k in range(known.shape[1]):
            u, v, w = known[0, k] - x, known[1, k] - y, known[2, k] - z
            square = one + u * u + v * v + w * w
            weight = one / (square * square)
            a += weight * known[3, k]
            b += weight * known[4, k]
            c += weight * known[5, k]
            d += weight * known[6, k]
        sums[point, 0], sums[point, 1], sums[point, 2], sums[point, 3] = a, b, c, d
