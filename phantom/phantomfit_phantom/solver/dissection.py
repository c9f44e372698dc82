"""Nested dissection: an elimination order for a mesh's nodes, from cuts through its geometry."""

import numpy as np

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.compiled import compiled_fast

_LEAF_NODES = 12


@compiled_fast
def neighbours(count: int, edges: Indices) -> tuple[Indices, Indices]:
    """Build the adjacency lists `starts` and `halves` of a graph with `count` nodes.

    Node i has the rows `halves[starts[i]:starts[i + 1]]`. Each holds a neighbour, and 2 × edge +
    end, where end (0 or 1) is node i's column in `edges`.
    """
    starts = np.zeros(count + 2, np.int64)
    for edge in range(len(edges)):
        for end in range(2):
            starts[edges[edge, end] + 2] += 1
    for node in range(count):
        starts[node + 2] += starts[node + 1]
    halves = np.empty((2 * len(edges), 2), np.int64)
    for edge in range(len(edges)):
        for end in range(2):
            at = starts[edges[edge, end] + 1]
            halves[at, 0], halves[at, 1] = edges[edge, 1 - end], 2 * edge + end
            starts[edges[edge, end] + 1] += 1
    return starts, halves


@compiled_fast
def dissect(heights: Array, starts: Indices, halves: Indices) -> tuple[Indices, Indices]:
    """Order the nodes by nested dissection, and return the order (n,) and its fronts (f, 3).

    A front is its first position in the order, its last position + 1, and its number of children.
    Children come before their parents. `heights` (n, k), with k < 64, gives the nodes' coordinates
    along k directions. Each part is cut at its mean, along the direction that needs the smallest
    separator.
    """
    count, directions = heights.shape
    order, spare = np.arange(count), np.empty(count, np.int64)
    part = np.full(count, -1)
    above, crossing = np.zeros(count, np.int64), np.zeros(count, np.int64)
    fronts, parts = np.empty((2 * count + 1, 3), np.int64), np.empty((count + 2, 2), np.int64)
    parts[0, 0], parts[0, 1] = 0, count
    waiting, made = 1, 0
    while waiting:
        waiting -= 1
        first, last = parts[waiting, 0], parts[waiting, 1]
        fronts[made, 0], fronts[made, 1], fronts[made, 2] = first, last, 0
        made += 1
        if last - first <= _LEAF_NODES:
            continue

        means = np.zeros(directions)
        for node in order[first:last]:
            for d in range(directions):
                means[d] += heights[node, d] / (last - first)
        for node in order[first:last]:
            part[node], above[node] = made, 0
            for d in range(directions):
                above[node] |= (heights[node, d] > means[d] + 1e-9) << d
        sizes, rims = np.zeros((directions, 2)), np.zeros((directions, 2))
        for node in order[first:last]:
            differs = 0
            for other in halves[starts[node] : starts[node + 1], 0]:
                if part[other] == made:
                    differs |= above[node] ^ above[other]
            crossing[node] = differs
            for d in range(directions):
                sizes[d, above[node] >> d & 1] += 1
                rims[d, above[node] >> d & 1] += differs >> d & 1

        least, cut, rim = np.inf, -1, 0
        for d in range(directions):
            for side in range(2):
                pairs = (sizes[d, side] - rims[d, side]) * sizes[d, 1 - side]
                if pairs > 0 and rims[d, side] / pairs < least:
                    least, cut, rim = rims[d, side] / pairs, d, side
        if cut < 0:
            continue

        at = first
        for group in range(3):  # one side, the other, then the separator
            begin = at
            for node in order[first:last]:
                side = above[node] >> cut & 1
                if group == (2 if side == rim and crossing[node] >> cut & 1 else side):
                    spare[at] = node
                    at += 1
            if group < 2:
                parts[waiting, 0], parts[waiting, 1] = begin, at
                waiting += 1
            else:
                fronts[made - 1, 0], fronts[made - 1, 2] = begin, 2
        for at in range(first, last):
            order[at] = spare[at]
    return order, fronts[:made][::-1].copy()
