"""Reads the dwell positions, source directions and dwell times of one channel of a plan."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pydicom.dataset import Dataset

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array, Indices, Voxels
from phantomfit_anatomy.readers.dicom.channels import dwell_starts
from phantomfit_anatomy.readers.dicom.datasets import number, numbers
from phantomfit_anatomy.readers.dicom.plans import path_through
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import Structure, check_points

ROUNDING = 0.01
"""Times and weights are stored rounded, so they agree only to this share."""

_SAME_PLACE_MM = 0.05
# An afterloader moves its source hundreds of millimetres a second. Anything this slow is a dwell.
_SLOWEST_MM_PER_S = 2.0
# Dwells that are further apart than an afterloader's longest step say little about the direction.
_LONGEST_STEP_MM = 10.5
# A chord that is this much shorter than its arc leaves it at an angle of 10°.
_STRAIGHT_SHARE = 0.995
_TANGENT_MM = 1.5


class ChannelDwells(NamedTuple):
    """The n dwells of one channel.

    They have `positions` (n, 3) in mm, `axes` (n, 3) that point towards the tip, `depths_mm` (n,)
    along the channel, and `seconds` (n,) in one pulse.
    """

    positions: Array
    axes: Array
    depths_mm: Array
    seconds: Array


def read_dwells(
    file: InputFile, channel: Dataset, paths: Sequence[Structure], drawn: Sequence[Structure]
) -> ChannelDwells:
    """Read a channel's dwells (PS3.3, C.8.8.15.6 and C.8.8.15.7). Call within `parsing`.

    `paths` are the catheters in the plan itself. `drawn` are those of its structure set, which
    are used only where a dwell has no near neighbour to take its direction from.
    """
    name, points = f"channel {channel.ChannelNumber}", list(channel.BrachyControlPointSequence)
    if not (starts := dwell_starts(points)):
        raise file.error(f"{name}: its control points are not in pairs, one pair for each dwell")
    stops = [points[start] for start in starts]
    places = [numbers(point, "ControlPoint3DPosition") for point in stops]
    if any(place.size != 3 for place in places):
        raise file.error(f"{name} has no dwell positions in space: export it with its catheters")
    positions = check_points(file, np.array(places))
    depths = np.array([number(point, "ControlPointRelativePosition") for point in points])
    seconds = _seconds(file, name, channel, np.array(starts), depths)
    depths = depths[starts]
    axes, doubtful = _axes_from_neighbours(file, name, positions, depths)
    path = path_through(positions, paths)
    if path or (doubtful.any() and (path := path_through(positions, drawn))):
        assert path.line is not None
        axes, doubtful = _axes_from_path(path.line, positions, depths), np.zeros_like(doubtful)
    for index, point in enumerate(stops):
        stated = np.array(point.get("ControlPointOrientation") or [], float)
        if stated.size == 3 and stated.any() and np.isfinite(stated).all():
            axes[index], doubtful[index] = stated if stated @ axes[index] >= 0 else -stated, False
    if not axes.any(axis=1).all():
        file.warn(f"{name} has a dwell with no direction, which is computed without anisotropy")
    elif doubtful.any():
        # A wrong axis can put the dose 35% out, whereas leaving out the anisotropy is still right
        # in the source's transverse plane.
        axes[doubtful] = 0
        file.warn(
            f"{name} bends between dwells that lie far apart, and its path is not known: a dwell"
            " with no direction is computed without anisotropy"
        )
    return ChannelDwells(positions, curve.unit(axes), depths, seconds)


def _seconds(file: InputFile, name: str, channel: Dataset, first: Indices, depths: Array) -> Array:
    """Compute each dwell's seconds (n,) from its own pair of cumulative time weights.

    Only differences are used, because some planning systems restart the weights at each dwell.

    The time of a move between two dwells is shared between them. The way from the safe and back is
    left out, since nearly all of it lies far from the implant.
    """
    points = channel.BrachyControlPointSequence
    weights = np.array([number(point, "CumulativeTimeWeight") for point in points])
    total = number(channel, "ChannelTotalTime")
    spans = weights[first + 1] - weights[first]
    if total < 0 or spans.min() < -1e-6 * np.abs(weights).max():
        raise file.error(f"{name} has a negative dwell time")
    if total == 0:
        return np.zeros(len(spans))
    final = number(channel, "FinalCumulativeTimeWeight") or max(spans.sum(), weights[-1])
    if not final > 0 or not weights.any():
        raise file.error(f"{name} has a total time, but no time weights to share it by")
    counted = spans.sum()
    if (np.diff(weights) >= 0).all():
        moves = np.delete(np.c_[np.diff(weights) * total / final, np.diff(depths)], first, axis=0)
        is_slow = moves[:, 0] > np.maximum(np.abs(moves[:, 1]) / _SLOWEST_MM_PER_S, 1)
        if is_slow.any() or (weights[0] > 0 and len(points) != 2 * len(first)):
            raise file.error(
                f"{name}: its control points are not in pairs, one pair for each dwell, and the"
                " time outside the pairs is too long for the source's moves"
            )
        between = weights[first[1:]] - weights[first[:-1] + 1]
        spans = spans + (np.r_[0, between] + np.r_[between, 0]) / 2
        counted = weights[-1] - weights[0]
    if abs(counted / final - 1) > ROUNDING:
        file.warn(f"{name}: its dwells add up to {counted / final:.0%} of its total time")
    return np.asarray(np.maximum(spans, 0) * total / final)


def _axes_from_neighbours(
    file: InputFile, name: str, positions: Array, depths: Array
) -> tuple[Array, Voxels]:
    """Estimate axes (n, 3) towards the tip from neighbouring dwells, and flag doubtful ones."""
    stops, first, stop_of = np.unique(depths, return_index=True, return_inverse=True)
    if len(stops) == 1:
        if np.ptp(positions, axis=0).max() > _SAME_PLACE_MM:
            raise file.error(f"{name} does not say how far along it each dwell lies")
        return np.zeros_like(positions), np.ones(len(positions), bool)
    steps, chords = np.diff(stops), np.linalg.norm(np.diff(positions[first], axis=0), axis=1)
    # Where only the dwells in use are listed, a neighbour may be half a ring away.
    is_bent = (steps > _LONGEST_STEP_MM) & (chords < _STRAIGHT_SHARE * steps)
    axes = np.zeros((len(stops), 3))
    for run in np.split(np.arange(len(stops)), np.flatnonzero(is_bent) + 1):
        if len(run) > 1:
            axes[run] = -np.gradient(positions[first[run]], stops[run], axis=0)
    doubtful = np.asarray(~axes.any(axis=1))
    axes[doubtful] = -np.gradient(positions[first], stops, axis=0)[doubtful]
    return axes[stop_of], doubtful[stop_of]


def _axes_from_path(path: Array, positions: Array, depths: Array) -> Array:
    """Take axes (n, 3) towards the tip from a catheter's path (m, 3), which may run either way."""
    arcs = curve.nearest(path, positions)[0]
    tangents = curve.points_at(path, arcs + _TANGENT_MM) - curve.points_at(path, arcs - _TANGENT_MM)
    if np.ptp(depths) > 0:
        starts_at_tip = np.cov(arcs, depths)[0, 1] > 0
    else:
        starts_at_tip = abs(arcs[0] - depths[0]) < abs(curve.length(path) - arcs[0] - depths[0])
    return np.asarray(-tangents if starts_at_tip else tangents)
