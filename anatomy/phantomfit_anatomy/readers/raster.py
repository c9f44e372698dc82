"""Fills outlines. Coordinates are in pixels, with the centre of pixel (i, j) at (i, j)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from phantomfit_anatomy.grid import Array, Indices, Voxels

# An outline or a shell with this share of it inside another lies within that one.
NESTED_SHARE = 0.95

_MOST_CROSSINGS = 2**21


def spread(first: Indices, counts: Indices) -> tuple[Indices, Indices]:
    """Concatenate the ranges from `first` up to `first + counts`.

    Returns their numbers, and for each number the index of the range that it is from.
    """
    owner = np.repeat(np.arange(len(counts)), counts)
    return first[owner] + np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner], owner


def fill_edges(start: Array, end: Array, shape: tuple[int, int]) -> Voxels:
    """Mark the pixels inside closed loops of edges (n, 2), in any order, by the even-odd rule."""
    return np.asarray(windings(start, end, shape) & 1, bool)


def windings(start: Array, end: Array, shape: tuple[int, int]) -> NDArray[np.int8]:
    """Return each pixel's winding number for closed loops of edges (n, 2), in any order.

    A centre on an edge belongs to the side of higher i or j. So shapes that touch share no pixel
    and leave none out, and the two sides of a keyhole's channel cancel.
    """
    # Each edge runs upward, so that one given both ways gives the same crossings to the last bit.
    swap = (start[:, 0] > end[:, 0])[:, None]
    low, high = np.where(swap, end, start), np.where(swap, start, end)
    first, stop = (np.clip(np.ceil(p[:, 0]), 0, shape[0]).astype(np.int64) for p in (low, high))
    flips = np.zeros((shape[0], shape[1] + 1), np.int8)
    senses = np.where(swap[:, 0], -1, 1).astype(np.int8)
    batch = max(1, _MOST_CROSSINGS // max(shape[0], 1))
    for at in range(0, len(low), batch):
        part = slice(at, at + batch)
        i, edge = spread(first[part], stop[part] - first[part])
        a, b = low[part][edge], high[part][edge]
        j = a[:, 1] + (i - a[:, 0]) * (b[:, 1] - a[:, 1]) / (b[:, 0] - a[:, 0])
        np.add.at(flips, (i, np.clip(np.ceil(j), 0, shape[1]).astype(np.int64)), senses[part][edge])
    return np.cumsum(flips, axis=1, dtype=np.int8)[:, :-1]


def fill_polygons(
    polygons: Sequence[Array], shape: tuple[int, int], *, exclusive: bool = False
) -> Voxels:
    """Mark the pixels inside the polygons (n, 2) of one plane, whichever way they wind.

    Polygons are drawn from the largest down, and one that lies within the region so far is a hole
    in it. Those that only overlap are joined, and a repeat is ignored. With `exclusive`, the
    even-odd rule applies throughout instead.
    """
    region = np.zeros(shape, bool)
    seen = set()
    for polygon in sorted(polygons, key=area, reverse=True):
        low = np.clip(np.ceil(polygon.min(axis=0)), 0, shape).astype(int)
        high = np.clip(np.ceil(polygon.max(axis=0)), 0, shape).astype(int)
        part = region[low[0] : high[0], low[1] : high[1]]
        local = polygon - low
        inside = fill_edges(local, np.roll(local, -1, axis=0), (part.shape[0], part.shape[1]))
        if exclusive:
            part ^= inside
        elif (key := np.unique(polygon, axis=0).tobytes()) not in seen:
            seen.add(key)
            part[inside] = np.count_nonzero(part & inside) < NESTED_SHARE * np.count_nonzero(inside)
    return region


def area(polygon: Array) -> float:
    """Return the unsigned area of a polygon (n, 2)."""
    x, y = (polygon - polygon[0]).T
    return abs(float(x @ np.roll(y, -1) - y @ np.roll(x, -1))) / 2
