"""Geometry of tetrahedral meshes: `nodes` is (n, 3), and `tets` is (m, 4), positively oriented."""

import numpy as np

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.compiled import compiled_fast
from phantomfit_phantom.meshing.vectors import cross, dot, edges_from_first

EDGES = np.array([[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]])
OUTWARD_FACES = np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]])


def volumes(nodes: Array, tets: Indices) -> Array:
    """Compute the elements' signed volumes (m,) in mm³."""
    if len(tets) and not -len(nodes) <= tets.min() <= tets.max() < len(nodes):
        raise IndexError(f"the elements name other nodes than these {len(nodes)}")
    result = np.empty(len(tets))
    _volumes(np.ascontiguousarray(nodes, float), np.ascontiguousarray(tets, np.int64), result)
    return result


@compiled_fast
def _volumes(nodes: Array, tets: Indices, result: Array) -> None:
    """Write each element's signed volume into `result` (m,)."""
    for tet in range(len(tets)):
        a, b, c = edges_from_first(nodes, tets, tet)
        result[tet] = dot(a, cross(b, c)) / 6


def volume_gradients(nodes: Array, tets: Indices) -> Array:
    """Compute the derivatives (m, 4, 3) of each element's volume by its corners' positions.

    Divided by the volume, they are the gradients of the shape functions.
    """
    a, b, c = (nodes[tets[:, corner]] - nodes[tets[:, 0]] for corner in (1, 2, 3))
    last = [np.cross(b, c), np.cross(c, a), np.cross(a, b)]
    return np.asarray(np.stack([-(last[0] + last[1] + last[2]), *last], axis=1) / 6)


def quality(nodes: Array, tets: Indices) -> Array:
    """Compute each element's mean ratio (m,): 1 if regular, 0 if flat, negative if inverted."""
    edges = nodes[tets[:, EDGES[:, 0]]] - nodes[tets[:, EDGES[:, 1]]]
    root = np.cbrt(3 * volumes(nodes, tets))
    return np.asarray(12 * root * np.abs(root) / np.sum(edges**2, axis=(1, 2)))


def face_numbers(tets: Indices) -> Indices:
    """Number each element's faces (m, 4), so that a shared face has the same number in both."""
    faces = np.sort(tets[:, OUTWARD_FACES], axis=2)
    base = int(tets.max()) + 1
    keys = (faces[..., 0] * base + faces[..., 1]) * base + faces[..., 2]
    return np.unique(keys, return_inverse=True)[1].reshape(-1, 4)


def surface(tets: Indices) -> Indices:
    """Find the boundary's triangles (k, 3), anticlockwise seen from outside."""
    numbers = face_numbers(tets)
    return np.asarray(tets[:, OUTWARD_FACES][np.bincount(numbers.ravel())[numbers] == 1])


def areas(nodes: Array, triangles: Indices) -> Array:
    """Compute the triangles' areas (k,) in mm²."""
    a, b, c = (nodes[triangles[:, corner]] for corner in range(3))
    return np.asarray(np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2)


def lump(amounts: Array, cells: Indices, count: int) -> Array:
    """Share each cell's amount equally among its corners, giving (count,)."""
    corners = cells.shape[1]
    return np.asarray(
        np.bincount(cells.ravel(), np.repeat(amounts / corners, corners), count), float
    )


def node_volumes(nodes: Array, tets: Indices) -> Array:
    """Compute the volume (n,) that each node stands for, in mm³."""
    return lump(volumes(nodes, tets), tets, len(nodes))
