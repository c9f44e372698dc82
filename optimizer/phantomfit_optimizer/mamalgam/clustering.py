"""Compiled kernels that pick and group points by their objectives.

Points are columns here, (m, n) in single precision and scaled to about 0 to 1, which vectorizes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from phantomfit_common.compiled import compiled
from phantomfit_optimizer.algorithm import Array
from phantomfit_optimizer.lanes import (
    LANES,
    at_most,
    first_lane,
    greatest,
    last_lane,
    least,
    load,
    maximum,
    minimum,
    repeat,
    save,
    where,
)

Columns = NDArray[np.float32]
Indices = NDArray[np.int64]

K_MEANS_ROUNDS = 5


@compiled
def columns(f: Array, rows: Indices, frame: Array, frame_rows: Indices) -> Columns:
    """`f[rows]`, scaled by the finite range of `frame[frame_rows]`."""
    scaled = np.empty((f.shape[1], len(rows)), dtype=np.float32)
    for k in range(f.shape[1]):
        low, high = np.inf, -np.inf
        for row in frame_rows:
            if np.isfinite(frame[row, k]):
                low, high = min(low, frame[row, k]), max(high, frame[row, k])
        factor = 1 / (high - low) if high - low > 1e-300 else 1.0
        for i in range(len(rows)):
            value = (f[rows[i], k] - low) * factor
            scaled[k, i] = max(value, -1e3) if value < 1e3 else 1e3
    return scaled


@compiled
def _tiles(points: Columns) -> Columns:
    """(blocks, m, LANES), flattened. The last block is filled up with infinity."""
    objectives, size = points.shape
    tiles = np.full((size + LANES - 1) // LANES * LANES * objectives, np.inf, np.float32)
    for start in range(0, size, LANES):
        for k in range(objectives):
            for lane in range(min(LANES, size - start)):
                tiles[np.uint64(start * objectives + k * LANES + lane)] = points[k, start + lane]
    return tiles


@compiled
def _squares(tiles: Columns, start: int, others: Columns, other: int) -> Any:
    """Squared distances from the block of points at `start` to one of `others`."""
    total = repeat(0)
    for k in range(len(others)):
        difference = load(tiles, start * len(others) + k * LANES) - repeat(others[k, other])
        total = total + difference * difference
    return total


@compiled
def scattered(points: Columns, count: int, objective: int) -> Indices:
    """Greedy scattered subset: the best in one objective, then always the farthest from those."""
    size, tiles = points.shape[1], _tiles(points)
    chosen = np.empty(min(count, size), np.int64)
    room = np.full(len(tiles) // len(points), -1, np.float32)
    pick = 0
    for i in range(size):
        room[i] = np.inf
        if points[objective, i] < points[objective, pick]:
            pick = i
    for n in range(len(chosen)):
        chosen[n] = pick
        widest, starts = repeat(-1), repeat(0)
        for start in range(0, size, LANES):
            left = minimum(_squares(tiles, start, points, pick), load(room, start))
            if start <= pick < start + LANES:
                left = where(1 << (pick - start), repeat(-1), left)
            save(room, start, left)
            starts = where(at_most(widest, left), repeat(start), starts)
            widest = maximum(left, widest)
        # Of points equally far, the last is taken.
        starts = where(at_most(repeat(greatest(widest)), widest), starts, repeat(-1))
        pick = int(greatest(starts)) + last_lane(at_most(repeat(greatest(starts)), starts))
    return chosen


@compiled
def select(f: Array, rank: Indices, count: int, objective: int) -> Indices:
    """`count` rows of the best ranks, ending with a scattered subset of the rank that is cut."""
    sizes, last = np.zeros(len(rank) + 1, np.int64), 0
    for level in rank:
        sizes[level] += 1
    sure, count = 0, min(count, len(rank))
    while sure + sizes[last] < count:
        sure, last = sure + sizes[last], last + 1
    chosen, tied = np.empty(count, np.int64), np.empty(sizes[last], np.int64)
    taken, ties = 0, 0
    for row in range(len(rank)):
        if rank[row] < last:
            chosen[taken], taken = row, taken + 1
        elif rank[row] == last:
            tied[ties], ties = row, ties + 1
    for i in scattered(columns(f, tied, f, tied), count - sure, objective):
        chosen[taken], taken = tied[i], taken + 1
    return chosen


@compiled
def nearest_centre(points: Columns, centres: Columns) -> NDArray[np.int32]:
    return _owners(_tiles(points), centres)[: points.shape[1]].astype(np.int32)


@compiled
def _owners(tiles: Columns, centres: Columns) -> Columns:
    owners = np.empty(len(tiles) // len(centres), np.float32)
    for start in range(0, len(owners), LANES):
        owner, best = repeat(0), repeat(np.inf)
        for centre in range(centres.shape[1]):
            squares = _squares(tiles, start, centres, centre)
            owner = where(at_most(best, squares), owner, repeat(centre))
            best = minimum(squares, best)
        save(owners, start, owner)
    return owners


@compiled
def clusters(points: Columns, count: int, size: int, objective: int) -> tuple[Indices, Columns]:
    """Overlapping clusters of equal size: their members (count, size) and centres (m, count).

    The first m hold the best in each objective, if there are more than m clusters. The others
    grow around the means that k-means finds from scattered leaders.
    """
    (objectives, total), tiles = points.shape, _tiles(points)
    extremes = objectives if count > objectives else 0
    leaders = scattered(points, count - extremes, objective)
    means = np.empty((objectives, count - extremes), np.float32)
    for k in range(objectives):
        for c in range(count - extremes):
            means[k, c] = points[k, leaders[c % len(leaders)]]
    for _ in range(K_MEANS_ROUNDS):
        owner = _owners(tiles, means).astype(np.int32)
        sums = np.zeros((objectives + 1, count - extremes))
        for i in range(total):
            sums[objectives, owner[i]] += 1
            for k in range(objectives):
                sums[k, owner[i]] += points[k, i]
        for c in range(count - extremes):
            for k in range(objectives if sums[objectives, c] else 0):
                means[k, c] = sums[k, c] / sums[objectives, c]

    members, centres = np.empty((count, size), np.int64), np.zeros((objectives, count), np.float32)
    distance = np.full(len(tiles) // objectives, np.inf, np.float32)
    for c in range(count):
        if c < extremes:
            for i in range(total):
                distance[i] = abs(points[c, i])
        else:
            for start in range(0, total, LANES):
                save(distance, start, _squares(tiles, start, means, c - extremes))
        for n in range(size):
            members[c, n] = _take_least(distance)
            for k in range(objectives):
                centres[k, c] += points[k, members[c, n]] / size
    return members, centres


@compiled
def succession(
    f: Array, selection: Indices, members: Indices, centres: Columns, old_means: Array
) -> tuple[Array, Indices]:
    """Each cluster's mean of `f` (k, m), and the row of `old_means` that it succeeds.

    That is the nearest, except that the clusters of the objectives' ends keep their places.
    """
    (count, size), objectives = members.shape, f.shape[1]
    means, match = np.zeros((count, objectives)), np.arange(count)
    for c in range(count):
        for k in range(objectives):
            for n in range(size):
                means[c, k] += f[members[c, n], k]
            means[c, k] /= size
    nearest = nearest_centre(centres, columns(old_means, np.arange(len(old_means)), f, selection))
    for c in range(objectives if count > objectives else 0, count):
        match[c] = nearest[c]
    return means, match


@compiled
def _take_least(values: Columns) -> int:
    """The first place of the least of `values`, which then holds infinity."""
    lowest, starts = repeat(np.inf), repeat(0)
    for start in range(0, len(values), LANES):
        starts = where(at_most(lowest, load(values, start)), starts, repeat(start))
        lowest = minimum(load(values, start), lowest)
    starts = where(at_most(lowest, repeat(least(lowest))), starts, repeat(np.inf))
    start, mask = int(least(starts)), at_most(starts, repeat(least(starts)))
    # A store of one lane would stall the next load of all.
    save(values, start, where(mask & (~mask + np.uint64(1)), repeat(np.inf), load(values, start)))
    return start + int(first_lane(mask))


@compiled
def elites(points: Columns, centres: Columns, most: int, objective: int) -> Indices:
    """Up to `most` scattered points from among those nearest to each centre."""
    owner = nearest_centre(points, centres)
    groups = np.empty((centres.shape[1], len(owner)), np.int64)
    sizes = np.zeros(centres.shape[1], np.int64)
    for i in range(len(owner)):
        groups[owner[i], sizes[owner[i]]] = i
        sizes[owner[i]] += 1
    chosen, total = np.empty(len(owner), np.int64), 0
    for c in range(len(sizes)):
        group = np.empty((points.shape[0], sizes[c]), np.float32)
        for k in range(points.shape[0]):
            for i in range(sizes[c]):
                group[k, i] = points[k, groups[c, i]]
        for i in scattered(group, most, objective):
            chosen[total] = groups[c, i]
            total += 1
    return chosen[:total]
