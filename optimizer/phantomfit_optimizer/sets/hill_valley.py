"""The hill-valley test and clustering (Maree, algorithms 4.2, 4.6 and 5.2), many pairs at once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from phantomfit_common.compiled import compiled
from phantomfit_optimizer.algorithm import Array, Indices, Space
from phantomfit_optimizer.sets.mixing import ROUNDING, Step

MOST_PROBES = 5
MOST_NEIGHBOURS = 32


@dataclass(frozen=True)
class Probes:
    """Points `x` (k, d) with objectives `f` (k, m), each between the rows `ends` (k, 2)."""

    x: Array
    f: Array
    ends: Indices


def same_valley(
    x: Array, f: Array, pairs: Indices, counts: Indices, weights: Array, probes: list[Probes]
) -> Step[NDArray[np.bool_]]:
    """Test whether each pair of rows (k, 2) shares a valley, with `counts` (k,) probes between.

    A pair does if no probe is higher than both ends, where height is `f @ weights`. The probes that
    are no hill are appended to `probes`.
    """
    pairs = np.sort(pairs, axis=1)  # So that a pair has the same probes in every objective.
    ceiling = heights(f, weights)[pairs].max(axis=1)
    ceiling += ROUNDING * np.abs(ceiling)
    same = np.ones(len(pairs), dtype=np.bool_)
    for probe in range(1, counts.max(initial=0) + 1):
        rows = np.flatnonzero(same & (counts >= probe))
        start, end = x[pairs[rows, 0]], x[pairs[rows, 1]]
        points = start + probe / (counts[rows, None] + 1) * (end - start)
        values = yield points
        same[rows] = low = heights(values, weights) <= ceiling[rows]
        probes.append(Probes(points[low], values[low], pairs[rows[low]]))
    return same


def heights(f: Array, weights: Array) -> Array:
    """Compute the weighted sums (n,), where a weight of zero also drops an infinite objective."""
    used = weights > 0
    return np.asarray((f[:, used] * weights[used]).sum(axis=1))


def valleys(
    space: Space,
    x: Array,
    f: Array,
    weights: Array,
    probes: list[Probes],
    *,
    spacing: float,
    known: Indices | None = None,
) -> Step[Indices]:
    """Find, for each feasible point, the row of the best point in its valley.

    A test takes one probe for each `spacing` of distance in unit coordinates (equation 4.10).
    Points that share a label in `known`, other than −1, need no test. Without `known`, neither do
    close neighbours of the worse half.
    """
    order = np.argsort(heights(f, weights), kind="stable")
    unit = np.ascontiguousarray(space.to_unit(x[order]))
    neighbours = _nearest_better(unit, min(space.variables + 1, MOST_NEIGHBOURS))
    leader = np.arange(len(x))
    for turn in range(neighbours.shape[1]):
        rows = np.flatnonzero((leader == np.arange(len(x))) & (neighbours[:, turn] >= 0))
        tried = leader[neighbours[rows, :turn]] == leader[neighbours[rows, turn], None]
        rows = rows[~tried.any(axis=1)]
        others = neighbours[rows, turn]
        distances = np.linalg.norm(unit[rows] - unit[others], axis=1)
        counts = np.minimum(1 + distances / spacing, MOST_PROBES).astype(np.int64)
        pairs = order[np.column_stack([rows, others])]
        if known is None:
            counts[(counts == 1) & (rows >= len(x) / 2)] = 0
        else:
            counts[(known[pairs[:, 0]] == known[pairs[:, 1]]) & (known[pairs[:, 0]] >= 0)] = 0
        same = yield from same_valley(x, f, pairs, counts, weights, probes)
        leader[rows[same]] = others[same]
        while not np.array_equal(leader, higher := leader[leader]):
            leader = higher
    return order[leader[np.argsort(order)]]


def with_probes(
    x: Array, f: Array, labels: Indices, probes: list[Probes]
) -> tuple[Array, Array, Indices]:
    """Append to `x`, `f` and `labels` each probe whose two ends have the same label."""
    if not probes:
        return x, f, labels
    between, first = np.unique(np.vstack([it.x for it in probes]), axis=0, return_index=True)
    values = np.vstack([it.f for it in probes])[first]
    ends = labels[np.vstack([it.ends for it in probes])[first]]
    inside = ends[:, 0] == ends[:, 1]
    return (
        np.vstack([x, between[inside]]),
        np.vstack([f, values[inside]]),
        np.concatenate([labels, ends[inside, 0]]),
    )


@compiled
def _nearest_better(unit: Array, count: int) -> Indices:
    """Find each row's nearest `count` earlier rows, nearest first, with −1 if there are too few."""
    nearest, squares = np.full((len(unit), count), -1), np.empty(count)
    for i in range(len(unit)):
        for place in range(count):
            squares[place] = np.inf
        for j in range(i):
            square = 0.0
            for k in range(unit.shape[1]):
                square += (unit[i, k] - unit[j, k]) ** 2
            if square < squares[count - 1]:
                place = count - 1
                while place and square < squares[place - 1]:
                    squares[place], nearest[i, place] = squares[place - 1], nearest[i, place - 1]
                    place -= 1
                squares[place], nearest[i, place] = square, j
    return nearest
