"""Moves a mesh's nodes so that its elements are well shaped and its surface fits the organ."""

import numpy as np
from scipy import optimize, sparse

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.compiled import compiled_fast, inlined
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.meshing.level_set import LevelSet
from phantomfit_phantom.meshing.vectors import (
    cofactors,
    dot,
    edges_from_first,
    minus,
    mixed,
    plus,
    put,
    row,
    scaled,
)

_FIT_WEIGHT = 1500.0
_ITERATIONS = 60


def relax(shape: LevelSet, nodes: Array, tets: Indices, cell_mm: float) -> Array:
    """Minimize Σ 1 / quality² plus the squared distance of the surface from the shape's.

    The distance is taken within the faces, not at their corners: a mesh with its corners on a
    convex surface is too small.
    """
    triangles, tets = tetrahedra.surface(tets), np.ascontiguousarray(tets, np.int64)
    within = np.tile((1 + 3 * np.eye(3)) / 6, (len(triangles), 1))
    rows = np.repeat(np.arange(len(within)), 3)
    to_samples = sparse.csr_array(
        (within.ravel(), (rows, np.repeat(triangles, 3, axis=0).ravel())), (len(within), len(nodes))
    )
    fields = np.stack([shape.distance, *np.gradient(shape.distance)], axis=-1)
    per_mm = np.linalg.inv(shape.grid.axes)
    weight = _FIT_WEIGHT / 3 / cell_mm**2
    # A smooth positive substitute for the volume lets an inverted element recover.
    softness = 1e-4 * cell_mm**3

    def cost(flat: Array) -> tuple[float, Array]:
        points, found = flat.reshape(-1, 3), np.zeros((len(within), 4))
        _interpolate(fields, shape.grid.to_index(to_samples @ points), found)
        gap, normals = found[:, 0], found[:, 1:] @ per_mm
        gradient = to_samples.T @ (2 * weight * gap[:, None] * normals)
        total = _badness(points, tets, softness, gradient) + weight * float(gap @ gap)
        return total, gradient.ravel()

    result = optimize.minimize(
        cost, nodes.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": _ITERATIONS}
    )
    return np.asarray(result.x.reshape(-1, 3))


@compiled_fast
def _badness(nodes: Array, tets: Indices, softness: float, gradient: Array) -> float:
    """Return Σ 1 / quality² over the elements, and add its gradient to `gradient` (n, 3)."""
    total = 0.0
    for tet in range(len(tets)):
        edges = edges_from_first(nodes, tets, tet)
        centre, faces = mixed((0.25, 0.25, 0.25), edges), cofactors(edges)
        squares = -16 * dot(centre, centre)  # of the six edges
        for edge in edges:
            squares += 4 * dot(edge, edge)
        volume = dot(edges[0], faces[0]) / 6
        root = np.sqrt(volume * volume + softness * softness)
        badness = (squares / 12) ** 2 / (1.5 * (volume + root)) ** (4 / 3)
        total += badness
        shares, first = (16 * badness / squares, -2 / 9 * badness / root), tets[tet, 0]
        for corner in range(3):
            arm, node = minus(edges[corner], centre), tets[tet, corner + 1]
            pull = plus(scaled(shares[0], arm), scaled(shares[1], faces[corner]))
            put(gradient, node, plus(row(gradient, node), pull))
            put(gradient, first, minus(row(gradient, first), pull))
    return total


@compiled_fast
def _interpolate(fields: Array, indices: Array, found: Array) -> None:
    """Add `fields` (i, j, k, 4), trilinearly at `indices` (n, 3), to `found` (n, 4)."""
    for point in range(len(indices)):
        i, s = _cell(indices[point, 0], fields.shape[0])
        j, t = _cell(indices[point, 1], fields.shape[1])
        k, u = _cell(indices[point, 2], fields.shape[2])
        for corner in range(8):
            a, b, c = corner >> 2, corner >> 1 & 1, corner & 1
            share = (s if a else 1 - s) * (t if b else 1 - t) * (u if c else 1 - u)
            for field in range(4):
                found[point, field] += share * fields[i + a, j + b, k + c, field]


@inlined
def _cell(index: float, count: int) -> tuple[int, float]:
    """Split an index into the voxel before it and the fraction to the next, clamped to the grid."""
    index = min(index, count - 1.0) if index > 0 else 0.0
    first = min(int(index), count - 2)
    return first, index - first
