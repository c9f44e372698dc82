"""Gives thickness to parallel planes that may be unevenly spaced, or miss a few."""

from typing import NamedTuple

import numpy as np

from phantomfit_anatomy.grid import Array, Indices

SAME_PLANE_MM = 0.12

_MOST_MISSING = 2
_WIDEST_MM = 16.0


class Slabs(NamedTuple):
    """Parallel planes, each with the thickness that it stands for.

    Plane n lies at `planes[n]` mm along the normal, and stands for `low[n]` to `high[n]`.

    `bridged` counts the gaps where a slice seems to be missing.
    """

    planes: Array
    low: Array
    high: Array
    bridged: int

    def at(self, positions: Array) -> Indices:
        """Return the index of the slab that holds each position, or -1 where none does."""
        found = np.searchsorted(self.low, positions, side="right") - 1
        return np.where(positions < self.high[found], found, -1)

    def lattice(self) -> tuple[float, float]:
        """Return the first slice's position and a spacing, in mm, that keep every slab in place."""
        step = float((self.high - self.low).min())
        if len(self.planes) > 1:
            extent = self.planes[-1] - self.planes[0]
            step = extent / max(round(extent / step), 1)
        length = self.high[-1] - self.low[0]
        if on_lattice(self.planes, step) and abs(length - np.ptp(self.planes) - step) < 0.1:
            return float(self.planes[0]), step
        step = length / np.ceil(length / min(step, 1.0))
        return float(self.low[0] + step / 2), float(step)


def on_lattice(planes: Array, step: float) -> bool:
    """Say whether the planes all lie a whole number of steps apart, to within `SAME_PLANE_MM`."""
    steps = (planes - planes[0]) / step
    return bool(np.abs(steps - np.rint(steps)).max() * step < SAME_PLANE_MM)


def distinct_planes(offsets: Array) -> tuple[Array, Indices]:
    """Group `offsets` (n,) into planes. Returns the sorted planes, and each offset's index (n,)."""
    order = np.argsort(offsets)
    plane = np.empty(len(offsets), np.int64)
    plane[order] = np.r_[0, np.cumsum(np.diff(offsets[order]) > SAME_PLANE_MM)]
    return np.bincount(plane, offsets) / np.bincount(plane), plane


def slabs(planes: Array, usual_mm: float) -> Slabs:
    """Give each plane a thickness that reaches halfway to the next plane.

    A wide gap is left empty, since it separates two pieces of the structure. A gap is judged by the
    gaps on either side, or by the slice spacing `usual_mm` where there are none.
    """
    gaps = np.diff(planes)
    near = np.where(gaps <= max(_WIDEST_MM, 1.1 * usual_mm), gaps, 0)
    beside = np.maximum(np.r_[0, near][:-1], np.r_[near, 0][1:])
    expected = np.minimum(gaps, np.maximum(beside, usual_mm))
    joined = (near > 0) & (gaps < (_MOST_MISSING + 1.2) * expected)
    missing = joined & (gaps > 1.8 * expected)
    halves = np.r_[np.nan, np.where(joined, gaps / 2, np.nan), np.nan]
    # An end reaches as far outward as it would inward, had no slice been left out.
    ends = np.r_[np.nan, np.where(missing, expected / 2, halves[1:-1]), np.nan]
    below = np.where(np.isnan(halves[:-1]), ends[1:], halves[:-1])
    above = np.where(np.isnan(halves[1:]), ends[:-1], halves[1:])
    low = planes - np.nan_to_num(below, nan=usual_mm / 2)
    high = planes + np.nan_to_num(above, nan=usual_mm / 2)
    high[:-1] = np.where(joined, low[1:], np.minimum(high[:-1], low[1:]))
    return Slabs(planes, low, high, int(missing.sum()))
