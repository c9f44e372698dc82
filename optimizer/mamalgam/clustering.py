"""Compiled kernels that pick and group points by their objectives.

Points are columns here, (m, n) in single precision and scaled to about 0 to 1, which vectorizes.
"""

import numpy as np
from numpy.typing import NDArray

from optimizer.algorithm import Array
from optimizer.compiled import kernel

Columns = NDArray[np.float32]
Indices = NDArray[np.int64]

K_MEANS_ROUNDS = 5


@kernel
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


@kernel
def _distances(points: Columns, others: Columns, other: int, out: Columns) -> None:
    """Squared distances from each of `points` to one of `others`."""
    if len(points) == 3:  # As in IDW-SAEA; one pass takes half the time of four.
        a, b, c = others[0, other], others[1, other], others[2, other]
        for i in range(points.shape[1]):
            p, q, r = points[0, i] - a, points[1, i] - b, points[2, i] - c
            out[i] = p * p + q * q + r * r
        return
    for i in range(points.shape[1]):
        out[i] = 0
    for k in range(points.shape[0]):
        value = others[k, other]
        for i in range(points.shape[1]):
            out[i] += (points[k, i] - value) * (points[k, i] - value)


@kernel
def scattered(points: Columns, count: int, objective: int) -> Indices:
    """Greedy scattered subset: the best in one objective, then always the farthest from those."""
    size = points.shape[1]
    chosen = np.empty(min(count, size), np.int64)
    distance = np.empty(size, np.float32)
    # Floats of one sign order as their bits do. With the index below them, one vectorized maximum
    # finds the farthest point.
    bits, nearest = distance.view(np.int32), np.full(size, 1 << 62)
    pick = 0
    for i in range(size):
        if points[objective, i] < points[objective, pick]:
            pick = i
    for n in range(len(chosen)):
        chosen[n] = pick
        nearest[pick] = -1
        _distances(points, points, pick, distance)
        farthest = -1
        for i in range(size):
            nearest[i] = min(nearest[i], (np.int64(bits[i]) << 30) | i)
            farthest = max(farthest, nearest[i])
        pick = farthest & ((1 << 30) - 1)
    return chosen


@kernel
def nearest_centre(points: Columns, centres: Columns) -> NDArray[np.int32]:
    size = points.shape[1]
    owner, best = np.zeros(size, np.int32), np.full(size, np.inf, np.float32)
    distance = np.empty(size, np.float32)
    for centre in range(centres.shape[1]):
        _distances(points, centres, centre, distance)
        for i in range(size):
            owner[i] = centre if distance[i] < best[i] else owner[i]
            best[i] = min(best[i], distance[i])
    return owner


@kernel
def clusters(points: Columns, count: int, size: int, objective: int) -> tuple[Indices, Columns]:
    """Overlapping clusters of equal size: their members (count, size) and centres (m, count).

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
    distance, keys = np.empty(total, np.float32), np.empty(total, np.int64)
    bits = distance.view(np.int32)
    for c in range(count):
        if c < extremes:
            for i in range(total):
                distance[i] = abs(points[c, i])
        else:
            _distances(points, means, c - extremes, distance)
        for i in range(total):
            keys[i] = (np.int64(bits[i]) << 30) | i
        last = -1
        for n in range(size):
            least = 1 << 62
            for i in range(total):
                least = min(least, keys[i] if keys[i] > last else 1 << 62)
            last = least
            members[c, n] = least & ((1 << 30) - 1)
            for k in range(objectives):
                centres[k, c] += points[k, members[c, n]] / size
    return members, centres


@kernel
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
