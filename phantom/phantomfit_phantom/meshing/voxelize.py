"""Finds the voxels that a tetrahedral mesh covers."""

import numpy as np
from numpy.typing import NDArray

from phantomfit_anatomy.grid import Array, Grid, Indices
from phantomfit_common.compiled import compiled_fast
from phantomfit_phantom.meshing import tetrahedra


def locate(nodes: Array, tets: Indices, grid: Grid) -> NDArray[np.int32]:
    """For each voxel, the element that holds its centre, or -1. Of several, the last."""
    points = grid.to_index(nodes)
    inward = tetrahedra.volume_gradients(points, tets)
    inward *= np.sign(tetrahedra.volumes(points, tets))[:, None, None]
    owner = np.full(grid.shape, -1, np.int32)
    _fill(np.ascontiguousarray(points[tets]), inward, owner)
    return owner


@compiled_fast
def _fill(corners: Array, inward: Array, owner: NDArray[np.int32]) -> None:
    """Clip each column of voxels against the four faces. `inward` is normal to them, (m, 4, 3)."""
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
