"""Compiled kernels that pick and group points by their objectives.

Points are columns here, (m, n) in single precision and scaled to about 0 to 1, which vectorizes.
"""

import numpy as np
from numpy.typing import NDArray

from phantomfit_common.compiled import compiled
from phantomfit_optimizer.algorithm import Array, Indices
from phantomfit_optimizer.mamalgam.distances import PLACE, Columns, key, least, squares_to

K_MEANS_ROUNDS = 5


@compiled
def columns(f: Array, rows: Indices, frame: Array, frame_rows: Indices) -> Columns:
    """Return `f[rows]` as columns (m, n), scaled by the finite range of `frame[frame_rows]`."""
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
def scattered(points: Columns, count: int, objective: int) -> Indices:
    """Pick a scattered subset: the best in one objective, then always the farthest from those."""
    size = points.shape[1]
    chosen = np.empty(min(count, size), np.int64)
    room, squares = np.full(size, np.inf, np.float32), np.empty(size, np.float32)
    pick = 0
    for i in range(size):
        if points[objective, i] < points[objective, pick]:
            pick = i
    for n in range(len(chosen)):
        chosen[n], room[pick] = pick, -1
        squares_to(points, points, pick, 0, squares)
        farthest = np.int64(-1)  # Of points equally far, the last is taken.
        for i in range(size):
            room[i] = min(room[i], squares[i])
            farthest = max(farthest, key(room[i], i))
        pick = int(farthest & PLACE)
    return chosen


@compiled
def select(f: Array, rank: Indices, count: int, objective: int) -> Indices:
    """Select `count` rows by rank, with a scattered subset of the last rank that is needed."""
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
    """Find the nearest of `centres` (m, k) to each of `points` (m, n). Ties go to the first."""
    size = points.shape[1]
    owner, best = np.zeros(size, np.int32), np.full(size, np.inf, np.float32)
    squares = np.empty(size, np.float32)
    for centre in range(centres.shape[1]):
        squares_to(points, centres, centre, 0, squares)
        for i in range(size):
            owner[i] = centre if squares[i] < best[i] else owner[i]
            best[i] = min(best[i], squares[i])
    return owner


@compiled
def clusters(points: Columns, count: int, size: int, objective: int) -> tuple[Indices, Columns]:
    """Form overlapping clusters, and return their members (count, size) and centres (m, count).

    The first m hold the best in each objective, if there are more than m clusters. The others
    grow around the means that k-means finds from scattered leaders.
    """
    objectives, total = points.shape
    extremes = objectives if count > objectives else 0
    leaders = scattered(points, count - extremes, objective)
    means = np.empty((objectives, count - extremes), np.float32)
    for k in range(objectives):
        for c in range(count - extremes):
            means[k, c] = points[k, leaders[c % len(leaders)]]
    for _ in range(K_MEANS_ROUNDS):
        owner = nearest_centre(points, means)
        sums = np.zeros((objectives + 1, count - extremes))
        for i in range(total):
            sums[objectives, owner[i]] += 1
            for k in range(objectives):
                sums[k, owner[i]] += points[k, i]
        for c in range(count - extremes):
            for k in range(objectives if sums[objectives, c] else 0):
                means[k, c] = sums[k, c] / sums[objectives, c]

    members, centres = np.empty((count, size), np.int64), np.zeros((objectives, count), np.float32)
    distance = np.empty(total, np.float32)
    for c in range(count):
        if c < extremes:
            for i in range(total):
                distance[i] = abs(points[c, i])
        else:
            squares_to(points, means, c - extremes, 0, distance)
        for n in range(size):
            members[c, n] = least(distance)
            distance[members[c, n]] = np.inf
            for k in range(objectives):
                centres[k, c] += points[k, members[c, n]] / size
    return members, centres


@compiled
def succession(
    f: Array, selection: Indices, members: Indices, centres: Columns, old_means: Array
) -> tuple[Array, Indices]:
    """Return each cluster's mean of `f` (k, m), and the row of `old_means` that it succeeds.

    That is the nearest row, except that the clusters at the objectives' extremes keep their places.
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
def elites(points: Columns, centres: Columns, most: int, objective: int) -> Indices:
    """Pick up to `most` scattered points from among those nearest to each centre."""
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
