"""Estimates 95% intervals of summed doses, from random errors of the fits and of the outlines.

A carried dose is read where its fit puts each point, and that position is uncertain. So is the
outline of the structure itself, which moves the points at which every dose is read. Where a fit has
matched a structure's outlines in two scans, a point on one outline is carried to the other, however
wrong the first outline is. That scan's dose then takes the error of its own outline instead.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_anatomy.random_fields import smooth_vectors
from phantomfit_dose.histograms import DosePoints

DRAWS = 200
ENDS = 0.025, 0.975
"""The quantiles of a 95% interval."""

_POINTS = 1500
# An organ's hottest volume is looked for in its hottest part. That part is this many times as
# large, and at least this many cc.
_NEAR_TIMES, _NEAR_CC = 6.0, 12.0
# The correlation length of an outline's error.
_OUTLINE_MM = 12.0


class CarryErrors(NamedTuple):
    """The error model of the mapping that carries points from the common anatomy to a scan.

    Attributes:
        draw: Given points (n, 3) of the common anatomy, a count and a seed, it draws errors
            (count, n, 3) of their places in the scan.
        contour_sd_mm: The standard deviation of an outline's error.
        followed: The roles of the structures whose outlines the mapping takes onto each other.
        turn: The rotation (3, 3) from the common anatomy's frame to the scan's, for row vectors.
        further_mm: The standard deviation of a further shift of a whole structure, for each role.
    """

    draw: Callable[[Array, int, tuple[int, ...]], NDArray[np.float32]]
    contour_sd_mm: float
    followed: Collection[str]
    turn: Array
    further_mm: Mapping[str, float] = MappingProxyType({})


class Scan(Protocol):
    """The interface that a scan with doses must offer for intervals to be computed."""

    @property
    def carry(self) -> Callable[[Array], Array] | None: ...

    @property
    def errors(self) -> CarryErrors | None: ...

    def eqd2(self, own_points: Array, alpha_beta: float) -> Array: ...


class Draws(NamedTuple):
    """The `points` (DRAWS, n, 3) as the outline's errors move them, and the scans' EQD2 there.

    `gy` is (1 + DRAWS, n): its first row is without any error.
    """

    points: Array
    gy: Array


def has_intervals(scans: Sequence[Scan]) -> bool:
    """Tell whether at least one scan is carried, and every carried scan has an error model."""
    carried = [scan for scan in scans if scan.carry]
    return bool(carried) and all(scan.errors for scan in carried)


def deciding_points(cloud: DosePoints, gy: Array, hottest_cc: float | None) -> DosePoints:
    """Sample the points that can decide a figure, given the dose `gy` (n,) at each.

    For a figure of an organ's `hottest_cc`, they come from the organ's hot part. Otherwise they
    come from the whole structure.
    """
    chosen: Indices = np.flatnonzero(np.isfinite(gy))
    if hottest_cc is not None:
        count = round(max(_NEAR_TIMES * hottest_cc, _NEAR_CC) / cloud.point_cc)
        chosen = chosen[np.argsort(-gy[chosen])[: max(count, 1)]]
    sample = np.random.default_rng(0).permutation(chosen)[:_POINTS]
    return DosePoints(cloud.points[sample], cloud.point_cc * len(chosen) / max(len(sample), 1))


def draw_doses(
    scans: Sequence[Scan], points: Array, alpha_beta: float, role: str | None, *, outlined: bool
) -> Draws:
    """Draw the errors, and sum the scans' EQD2 at the points (n, 3) of a structure.

    Pass `outlined=False` for a plan's dose points, which have no outline and so no outline error.
    """
    sd_mm = outlined * max(scan.errors.contour_sd_mm for scan in scans if scan.errors)
    outline = sd_mm * smooth_vectors(points, DRAWS, _OUTLINE_MM, np.random.default_rng(0))
    gy = np.zeros((1 + DRAWS, len(points)))
    for number, scan in enumerate(scans, 1):
        places, shifts = scan.carry(points) if scan.carry else points, outline
        if errors := scan.errors:
            shifts = errors.draw(points, DRAWS, (number,))
            rng = np.random.default_rng((number, 0, 1))
            further_mm = errors.further_mm.get(role or "", 0.0)
            shifts = shifts + further_mm * rng.standard_normal((DRAWS, 1, 3), np.float32)
            if role in errors.followed:
                shifts = shifts + sd_mm * smooth_vectors(points, DRAWS, _OUTLINE_MM, rng)
            else:
                shifts = shifts + outline @ errors.turn
        moved = np.concatenate([places[None], places + shifts]).reshape(-1, 3)
        own = np.broadcast_to(scan.eqd2(moved, alpha_beta), len(moved)).reshape(gy.shape)
        # A point that an error takes out of a dose's grid keeps the dose that it had.
        gy += np.where(np.isfinite(own), own, own[0])
    return Draws(points + outline, gy)


def draws_of(figure: float, found: Array) -> Array | None:
    """Turn the figures of a sample of points into draws (DRAWS,) around the exact `figure`.

    `found` (1 + DRAWS,) holds the sample's figure without errors, and then with each draw of them.
    The result is None if any draw is unknown.
    """
    draws = figure + found[1:] - found[0]
    return draws if np.isfinite(draws).all() else None


def interval(figure: float, draws: Array) -> tuple[float, float]:
    """Return the central 95% range of the draws, widened if need be to include the figure."""
    low, high = np.quantile(draws, ENDS)
    return float(min(low, figure)), float(max(high, figure))
