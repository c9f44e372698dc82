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
    """Displacements (i, j, k, 3) as surface nodes (n, 3) of `areas` (n,) go from start to end."""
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
    """The nodes, thinned to one in each cube if they are many, so that fine meshes cost no more."""
    cube_mm, kept, owner = 2.0, np.arange(len(start)), np.arange(len(start))
    while len(kept) > _MOST_MARKERS:
        cubes = np.floor(start / cube_mm).astype(np.int64)
        cubes -= cubes.min(axis=0)
        keys = np.ravel_multi_index(tuple(cubes.T), cubes.max(axis=0) + 1)
        _, kept, owner = np.unique(keys, return_index=True, return_inverse=True)
        cube_mm *= 1.15
    return start[kept], end[kept], np.asarray(np.bincount(owner, areas), float)


def _knots(indices: Array, count: int, spacing_mm: float) -> Array:
    """Voxel indices that span an axis: close together at the organs, ever wider beyond."""
    step = _KNOT_MM / spacing_mm
    near = np.arange(indices.min() - step, indices.max() + 2 * step, step)
    beyond = np.cumsum(step * 1.4 ** np.arange(1, 25))
    knots = np.concatenate([near[0] - beyond[::-1], near, near[-1] + beyond])
    first, last = np.searchsorted(knots, [0, count - 1])
    return knots[max(first - 2, 0) : last + 2]


def _interpolate(points: Array, markers: Array, values: Array, areas: Array) -> Array:
    """Values (n, 3) at the markers, weighted by area / distance⁴ and fading to zero far away."""
    centre = markers.mean(axis=0)
    known = np.vstack([(markers - centre).T, areas * values.T, areas])
    sums = np.empty((len(points), 4), np.float32)
    _weigh((points - centre).astype(np.float32), np.ascontiguousarray(known, np.float32), sums)
    # Far tissue, which stays put, weighs as much as a flat surface does from _REACH_MM away.
    return np.asarray(sums[:, :3] / (sums[:, 3:] + np.pi / _REACH_MM**2))


@compiled_fast
def _weigh(points: Singles, known: Singles, sums: Singles) -> None:
    """`known` (7, n) has the markers' positions, then the four loads that are summed."""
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
