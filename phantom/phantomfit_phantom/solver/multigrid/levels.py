"""All that the solver derives from a mesh alone: an order for its nodes, and coarser levels.

A coarser level is a body-centred lattice laid over each body, whose simplices interpolate the level
below linearly. It needs no mesh of its own, and holds every affine motion exactly.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_phantom.solver.dissection import dissect, neighbours

# The first lattice's edges are this many times the mesh's. Each further one's are twice as long.
_FIRST_RATIO = 2.7
# A level with no more nodes than this is factored.
_COARSEST_NODES = 800
# A smaller weight would leave a coarse node with next to no stiffness.
_LEAST_WEIGHT = 1e-3
# Takes a body-centred lattice to the cubic one, whose cubes split into six simplices (Kuhn 1960).
_TO_CUBES = (1 - np.eye(3)) / np.cbrt(2)
# The 13 axes of a cube: through its faces, edges and corners.
_DIRECTIONS = np.array([d for d in itertools.product((-1, 0, 1), repeat=3) if d > (0, 0, 0)], float)


class Rows(NamedTuple):
    """A CSR matrix for compiled kernels.

    Row i has the entries from `starts[i]` to `starts[i + 1]`.
    """

    starts: Indices
    columns: Indices
    weights: Array

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Rows":
        starts, columns = (it.astype(np.uint32) for it in (matrix.indptr, matrix.indices))
        return cls(starts, columns, matrix.data.astype(np.float32))


@dataclass(frozen=True, eq=False)
class Level:
    """One level of the multigrid, with its nodes in nested-dissection order.

    See `dissect` for `heights` and `fronts`. `lower` (n, n) has an entry for each edge, in the row
    of its later node. A coarser level also has the `interpolation` (finer n, n) to the next finer
    one.
    """

    heights: Array
    fronts: Indices
    lower: sparse.csr_array
    interpolation: sparse.csr_array | None = None

    @cached_property
    def edges(self) -> Indices:
        """The edges (e, 2) in the order of `lower`, each with its later node first."""
        return np.column_stack(self.lower.nonzero()).astype(np.int64)


def lower_pattern(count: int, edges: Indices) -> sparse.csr_array:
    """Build the lower triangle of the adjacency matrix of `count` nodes with these edges (e, 2)."""
    ends = edges.max(axis=1), edges.min(axis=1)
    return sparse.csr_array((np.ones(len(edges), np.float32), ends), (count, count))


def body_axes(nodes: Array, body: Indices) -> Array:
    """Express the nodes (n, 3) in their own body's principal axes, which its mesh follows."""
    local = np.empty_like(nodes, float)
    for number in np.unique(body):
        own = nodes[body == number] - nodes[body == number].mean(axis=0)
        local[body == number] = own @ np.linalg.eigh(own.T @ own)[1]
    return local


def heights_of(local: Array, body: Indices) -> Array:
    """Return the points' coordinates (n, 14) along the directions in which a dissection may cut.

    The first coordinate is the body's number, so that a cut can separate the bodies.
    """
    return np.column_stack([body, local @ _DIRECTIONS.T])


def build_levels(nodes: Array, edges: Indices, held: Indices) -> tuple[Indices, list[Level]]:
    """Return the solver's order (n,) of the nodes (n, 3), and the levels, finest first."""
    pattern = lower_pattern(len(nodes), edges)
    body = csgraph.connected_components(pattern, directed=False)[1]
    lengths = np.linalg.norm(nodes[edges[:, 0]] - nodes[edges[:, 1]], axis=1)
    sums, counts = (np.bincount(body[edges[:, 0]], it, body.max() + 1) for it in (lengths, None))
    cell_mm = _FIRST_RATIO * np.where(counts, sums / np.maximum(counts, 1), 1.0)
    local = body_axes(nodes, body) / cell_mm[body, None]

    order, level = _ordered(local, body, pattern)
    levels, points, body = [level], local[order] @ _TO_CUBES, body[order]
    free = np.flatnonzero(~np.isin(order, held))
    while len(free):
        interpolation, points, below = _lattice(points, levels[-1].edges, free)
        lower, body = levels[-1].lower, body[below]
        whole = lower + lower.T + sparse.eye_array(lower.shape[0], dtype=np.float32)
        pattern = sparse.tril(interpolation.T @ whole @ interpolation, -1)
        own, level = _ordered(points @ np.linalg.inv(_TO_CUBES), body, pattern)
        levels.append(Level(level.heights, level.fronts, level.lower, interpolation[:, own]))
        if len(own) <= _COARSEST_NODES or len(own) > 0.7 * lower.shape[0]:
            break
        points, body, free = points[own] / 2, body[own], np.arange(len(own))
    return order, levels


def _ordered(local: Array, body: Indices, pattern: sparse.sparray) -> tuple[Indices, Level]:
    """Order a graph's nodes by nested dissection, and return the order and the resulting level."""
    heights, edges = heights_of(local, body), np.column_stack(pattern.nonzero()).astype(np.int64)
    order, fronts = dissect(heights, *neighbours(len(heights), edges))
    lower = lower_pattern(len(order), np.argsort(order)[edges])
    return order, Level(heights[order], fronts, lower)


def _lattice(
    points: Array, edges: Indices, free: Indices
) -> tuple[sparse.csr_array, Array, Indices]:
    """Build the next coarser level, whose nodes lie at integer coordinates round the points.

    Returns the interpolation from the coarse nodes to the `free` points, the coarse nodes'
    coordinates, and the index of a point near each coarse node.

    A lattice point becomes one coarse node for each connected piece of tissue in its reach.
    Otherwise it would glue the two sides of a fold together.
    """
    cubes = np.floor(points)
    axes = np.argsort(cubes - points, axis=1)
    shares = np.take_along_axis(points - cubes, axes, axis=1)
    weights = -np.diff(shares, axis=1, prepend=1, append=0)
    steps = np.cumsum(np.eye(3, dtype=np.int32)[axes], axis=1, dtype=np.int32)
    corners = cubes.astype(np.int32)[:, None] + np.pad(steps, ((0, 0), (1, 0), (0, 0)))

    # A simplex has one corner of each of four colours, so neighbours compare only like with like.
    colours = np.argsort(corners.sum(axis=2) % 4, axis=1)
    weights = np.take_along_axis(weights, colours, axis=1)
    corners = np.take_along_axis(corners, colours[..., None], axis=1).reshape(-1, 3)
    used = np.zeros(weights.shape, bool)
    used[free] = weights[free] >= _LEAST_WEIGHT
    weights /= np.maximum(np.sum(weights * used, axis=1, keepdims=True), _LEAST_WEIGHT)
    low = corners.min(axis=0)
    keys = np.ravel_multi_index(tuple((corners - low).T), corners.max(axis=0) - low + 1)
    keys = np.where(used, keys.reshape(-1, 4), -1)
    edge, colour = np.nonzero((keys[edges[:, 0]] == keys[edges[:, 1]]) & used[edges[:, 0]])
    joined = lower_pattern(keys.size, 4 * edges[edge] + colour[:, None])
    entries = np.flatnonzero(used)
    piece = csgraph.connected_components(joined, directed=False)[1][entries]
    _, first, coarse = np.unique(piece, return_index=True, return_inverse=True)
    values, shape = weights[used].astype(np.float32), (len(points), len(first))
    interpolation = sparse.csr_array((values, (entries // 4, coarse)), shape)
    return interpolation, corners[entries[first]].astype(float), entries[first] // 4
