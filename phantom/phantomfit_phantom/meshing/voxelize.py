"""Finds the voxels that a tetrahedral mesh covers."""

import numpy as np
from numpy.typing import NDArray

from phantomfit_anatomy.grid import Array, Grid, Indices, Voxels
from phantomfit_common.compiled import compiled_fast
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.meshing.vectors import cross, minus, row

# Rays through the voxels are offset by these shares of a voxel, so that none hits an edge exactly.
_ASIDE = 1e-7 * np.sqrt(2), 1e-7 * np.sqrt(3)


def enclosed(nodes: Array, triangles: Indices, grid: Grid) -> Voxels:
    """Mark the voxels whose centres lie inside a closed surface.

    The cost grows with the size of the surface.
    """
    windings = np.zeros(grid.shape, np.int8)
    _wind(np.ascontiguousarray(grid.to_index(nodes)), triangles, windings)
    return np.asarray(windings != 0)


@compiled_fast
def _wind(points: Array, triangles: Indices, windings: NDArray[np.int8]) -> None:
    """Compute each voxel's winding number, by summing the surface's crossings along axis 0."""
    count, rows, columns = windings.shape
    for face in range(len(triangles)):
        a = row(points, triangles[face, 0])
        b, c = row(points, triangles[face, 1]), row(points, triangles[face, 2])
        u, v = minus(b, a), minus(c, a)
        area = cross(u, v)[0]
        low = max(0.0, min(a[1], b[1], c[1]) - 1e-6), max(0.0, min(a[2], b[2], c[2]) - 1e-6)
        high = min(rows - 1.0, max(a[1], b[1], c[1])), min(columns - 1.0, max(a[2], b[2], c[2]))
        for j in range(int(np.ceil(low[0])), int(np.floor(high[0])) + 1):
            for k in range(int(np.ceil(low[1])), int(np.floor(high[1])) + 1):
                p = 0.0, j + _ASIDE[0] - a[1], k + _ASIDE[1] - a[2]
                s, t = cross(p, v)[0] / area, cross(u, p)[0] / area
                if s > 0 and t > 0 and s + t < 1:
                    i = np.ceil(a[0] + s * u[0] + t * v[0])
                    if i < count:
                        windings[int(max(i, 0.0)), j, k] += 1 if area > 0 else -1
    planes = windings.reshape(count, rows * columns)
    for plane in range(1, count):
        before, now = planes[plane - 1], planes[plane]
        for at in range(len(now)):
            now[at] += before[at]


def locate(nodes: Array, tets: Indices, grid: Grid) -> NDArray[np.int32]:
    """Find the element that holds each voxel's centre, or -1. If several do, the last wins."""
    points = grid.to_index(nodes)
    inward = tetrahedra.volume_gradients(points, tets)
    inward *= np.sign(tetrahedra.volumes(points, tets))[:, None, None]
    owner = np.full(grid.shape, -1, np.int32)
    _fill(np.ascontiguousarray(points[tets]), inward, owner)
    return owner


@compiled_fast
def _fill(corners: Array, inward: Array, owner: NDArray[np.int32]) -> None:
    """Write each element's number into the voxels of `owner` that it covers.

    Each column of voxels is clipped against the four faces, whose normals are `inward` (m, 4, 3).
    """
    slack = 1e-9  # so that a centre on a shared face is not lost to rounding
    low, high, offset = np.empty(3), np.empty(3), np.empty(4)
    for tet in range(len(corners)):
        c, n = corners[tet], inward[tet]
        if n[0, 0] == 0 and n[0, 1] == 0 and n[0, 2] == 0:
            continue
        for axis in range(3):
            a0, a1, a2, a3 = c[0, axis], c[1, axis], c[2, axis], c[3, axis]
            low[axis] = max(0.0, np.ceil(min(a0, a1, a2, a3) - slack))
            high[axis] = min(owner.shape[axis] - 1.0, np.floor(max(a0, a1, a2, a3) + slack))
        for face in range(4):
            on = (face + 1) % 4
            offset[face] = (
                slack - n[face, 0] * c[on, 0] - n[face, 1] * c[on, 1] - n[face, 2] * c[on, 2]
            )
        for i in range(int(low[0]), int(high[0]) + 1):
            for j in range(int(low[1]), int(high[1]) + 1):
                first, last = low[2], high[2]
                for face in range(4):
                    height = n[face, 0] * i + n[face, 1] * j + offset[face]
                    if n[face, 2] > 0:
                        first = max(first, -height / n[face, 2])
                    elif n[face, 2] < 0:
                        last = min(last, -height / n[face, 2])
                    elif height < 0:
                        last = -1.0
                if first <= last:
                    for k in range(int(np.ceil(first)), int(last) + 1):
                        owner[i, j, k] = tet
