"""Distances between points that are stored as columns, in loops that LLVM vectorizes.

LLVM vectorizes a minimum of integers, but not one of floats, which may be NaN. Non-negative floats
sort as their bit patterns do, so a search for the minimum runs over `key(bits, place)` instead.
"""

import numpy as np
from numpy.typing import NDArray

from phantomfit_common.compiled import compiled, compiled_in_order

Columns = NDArray[np.float32]

PLACE = (1 << 32) - 1  # `key & PLACE` is the place again.


@compiled
def key(value: float, place: int) -> np.int64:
    """Pack a non-negative float32 `value` and an index into an integer that sorts by both."""
    return np.int64(np.float32(value).view(np.int32)) << 32 | place


@compiled_in_order
def squares_to(points: Columns, others: Columns, other: int, floor: float, out: Columns) -> None:
    """Fill `out` (n,) with `floor` plus the squared distances from `points` (d, n) to one point.

    That point is the column `other` of `others`.
    """
    rest = len(points) % 3
    # Three variables at a time spare loads and stores of the sums. One or two come first.
    a, b = others[0, other], others[rest // 2, other]
    for i in range(len(out)):
        u = points[0, i] - a if rest else np.float32(0)
        out[i] = np.float32(floor) + u * u
    if rest == 2:  # In the loop above, LLVM would be free to round either square first.
        for i in range(len(out)):
            out[i] += (points[1, i] - b) * (points[1, i] - b)
    for k in range(rest, len(points), 3):
        a, b, c = others[k, other], others[k + 1, other], others[k + 2, other]
        for i in range(len(out)):
            u, v, w = points[k, i] - a, points[k + 1, i] - b, points[k + 2, i] - c
            out[i] = out[i] + u * u + v * v + w * w


@compiled
def least(values: Columns) -> int:
    """Find the first index of the minimum of `values`, none of which may be negative."""
    lowest = key(np.inf, PLACE)
    for i in range(len(values)):
        lowest = min(lowest, key(values[i], i))
    return int(lowest & PLACE)
