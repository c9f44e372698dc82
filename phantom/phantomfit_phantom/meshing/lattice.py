"""A tetrahedral lattice with locally varying element size, and the location of points in it.

Cubes are cut into six tetrahedra each, and those are halved again and again by Maubach's rule
(1995). The elements then have only three shapes, none of them flat, and neighbours share faces.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from phantomfit_anatomy.grid import Array, Indices, Voxels
from phantomfit_phantom.meshing import tetrahedra

# The cubes' edges are halved this many times at most, which takes three bisections each time.
_HALVINGS = 2
_MOST_HOPS = 30
# The corners of an element's two halves, by the corner at which the halved edge ends. The edge
# starts at corner 0, and 4 stands for its middle.
_HALVES = np.array([
    [[0, 0, 0, 0], [0, 0, 0, 0]],
    [[0, 4, 2, 3], [1, 4, 2, 3]],
    [[0, 1, 4, 3], [1, 2, 4, 3]],
    [[0, 1, 2, 4], [1, 2, 3, 4]],
])  # fmt: skip


@dataclass(frozen=True, eq=False)
class Lattice:
    """A tetrahedral mesh of `nodes` (n, 3) and positively oriented `tets` (m, 4)."""

    nodes: Array
    tets: Indices

    @cached_property
    def volumes(self) -> Array:
        return tetrahedra.volumes(self.nodes, self.tets)

    @cached_property
    def gradients(self) -> Array:
        """The gradients (m, 4, 3) of each element's shape functions."""
        return tetrahedra.volume_gradients(self.nodes, self.tets) / self.volumes[:, None, None]

    def part(self, kept: Voxels) -> "Lattice":
        """Return a lattice of only the elements marked in `kept` (m,), without unused nodes."""
        used, tets = np.unique(self.tets[kept], return_inverse=True)
        return Lattice(self.nodes[used], tets.reshape(-1, 4))

    def locate(self, points: Array, near: Indices | None = None) -> tuple[Indices, Array]:
        """Find the element (k,) that holds each point, and its barycentric weights (k, 4).

        A point outside the lattice is placed on a nearby element. The search starts at the elements
        `near` (k,), if they are given.
        """
        owner = self._centres.query(points)[1] if near is None else np.array(near)
        weights, lost = np.empty((len(points), 4)), np.arange(len(points))
        for hops_left in reversed(range(_MOST_HOPS)):
            arms = points[lost] - self._centres.data[owner[lost]]
            weights[lost] = 0.25 + np.einsum("kcj,kj->kc", self.gradients[owner[lost]], arms)
            beyond = self._neighbours[owner[lost], weights[lost].argmin(axis=1)]
            moves_on = (weights[lost].min(axis=1) < -1e-9) & (beyond >= 0)
            if not (hops_left and moves_on.any()):
                break
            lost = lost[moves_on]
            owner[lost] = beyond[moves_on]
        weights = weights.clip(0)
        return owner, weights / weights.sum(axis=1, keepdims=True)

    def interpolation(self, points: Array, near: Indices | None = None) -> sparse.csr_array:
        """Build the matrix (k, n) that interpolates values at the nodes to the points (k, 3)."""
        owner, weights = self.locate(points, near)
        entries = weights.ravel(), self.tets[owner].ravel(), 4 * np.arange(len(points) + 1)
        return sparse.csr_array(entries, (len(points), len(self.nodes)))

    @cached_property
    def _centres(self) -> KDTree:
        return KDTree(self.nodes[self.tets].mean(axis=1))

    @cached_property
    def _neighbours(self) -> Indices:
        """The element (m, 4) across the face opposite each corner, or -1."""
        faces, own = tetrahedra.face_numbers(self.tets), np.arange(len(self.tets))[:, None]
        sums = np.bincount(faces.ravel(), own.repeat(4) + 1.0).astype(np.int64)
        return np.asarray(sums[faces] - own - 2)


def graded_lattice(
    low: Array, high: Array, finest_mm: float, wanted_mm: Callable[[Array], Array]
) -> Lattice:
    """Fill the box from `low` to `high` with elements of about the wanted sizes.

    `wanted_mm` returns the size at points (k, 3). An element's size is the edge of a cube with six
    times its volume.
    """
    cube_mm = finest_mm * 2**_HALVINGS
    cubes = np.ceil((high - low) / cube_mm).astype(int)
    origin = (low + high - cube_mm * cubes) / 2
    nodes = origin + cube_mm * np.indices(cubes + 1).reshape(3, -1).T
    paths = np.array([
        np.cumsum([[0, 0, 0], *order], axis=0)
        for order in itertools.permutations(np.eye(3, dtype=int))
    ])  # fmt: skip
    # Each cube mirrors its neighbours, so that the lattice has no favoured diagonal.
    starts = np.indices(cubes).reshape(3, -1).T[:, None, None]
    corners = starts + np.where(starts % 2, 1 - paths, paths)
    tets = np.ravel_multi_index(tuple(corners.reshape(-1, 3).T), cubes + 1).reshape(-1, 4)
    depth = np.zeros(len(tets), int)
    for level in range(3 * _HALVINGS):
        too_large = cube_mm / 2 ** ((depth + 0.5) / 3) > wanted_mm(nodes[tets].mean(axis=1))
        nodes, tets, depth = _bisected(nodes, tets, depth, too_large & (depth <= level))
    flipped = tetrahedra.volumes(nodes, tets) < 0
    tets[flipped] = tets[flipped][:, [1, 0, 2, 3]]
    return Lattice(nodes, tets)


def _bisected(
    nodes: Array, tets: Indices, depth: Indices, marked: Voxels
) -> tuple[Array, Indices, Indices]:
    """Bisect the marked elements, and then any element with a hanging node, until none is left."""

    def keys(ends: Indices) -> Indices:
        return np.asarray(ends.min(axis=-1) << 32 | ends.max(axis=-1))

    first, halved = len(nodes), np.empty(0, np.int64)
    while marked.any():
        own, far = tets[marked], 3 - depth[marked] % 3
        edges = keys(np.column_stack([own[:, 0], own[np.arange(len(own)), far]]))
        new = np.setdiff1d(edges, halved)
        nodes = np.vstack([nodes, (nodes[new >> 32] + nodes[new & 0xFFFFFFFF]) / 2])
        order = np.argsort(halved := np.r_[halved, new])
        own = np.column_stack([own, first + order[np.searchsorted(halved, edges, sorter=order)]])
        halves = np.take_along_axis(own, _HALVES[far].reshape(-1, 8), axis=1).reshape(-1, 4)
        tets = np.vstack([tets[~marked], halves])
        depth = np.r_[depth[~marked], depth[marked].repeat(2) + 1]
        marked = np.asarray(np.isin(keys(tets[:, tetrahedra.EDGES]), halved).any(axis=1))
    return nodes, tets, depth
