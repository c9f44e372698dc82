"""Samples a search's dose points, which are few and spread more evenly than random ones."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from phantomfit_anatomy.grid import Array, Mask, Voxels
from phantomfit_dose.histograms import DosePoints

# Hot spots are looked for this near a dwell.
HOT_REACH_MM = 10.0

_DRAWN = 2**14
_MOST_DRAWN = 2**22


def points_inside(mask: Mask, count: int, rng: np.random.Generator) -> DosePoints:
    """Sample `count` quasi-random points inside a mask."""
    mask = mask.cropped()
    shape = np.array(mask.grid.shape)
    points, _ = _kept(
        lambda unit: mask.grid.to_world(unit * shape - 0.5), mask.contains, count, rng
    )
    return DosePoints(points, mask.volume_cc / len(points))


def points_around(
    dwells: Array, targets: Sequence[Mask], count: int, rng: np.random.Generator
) -> DosePoints:
    """Sample points outside the targets and within `HOT_REACH_MM` of the `dwells` (n, 3)."""
    low, size = dwells.min(axis=0) - HOT_REACH_MM, np.ptp(dwells, axis=0) + 2 * HOT_REACH_MM
    tree = KDTree(dwells)

    def wanted(points: Array) -> Voxels:
        near = np.isfinite(tree.query(points, distance_upper_bound=HOT_REACH_MM)[0])
        for target in targets:
            near[near] = ~target.contains(points[near])
        return np.asarray(near)

    points, drawn = _kept(lambda unit: low + unit * size, wanted, count, rng)
    return DosePoints(points, float(size.prod()) / 1000 / drawn)


def _kept(
    place: Callable[[Array], Array],
    wanted: Callable[[Array], Voxels],
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, int]:
    """Return the first `count` wanted points of a Sobol sequence, and how many were drawn."""
    sequence, kept, left = qmc.Sobol(3, rng=rng), [], count
    while left and sequence.num_generated < _MOST_DRAWN:
        points = place(sequence.random(_DRAWN))
        rows = np.flatnonzero(wanted(points))[:left]
        kept.append(points[rows])
        left -= len(rows)
    spare = 0 if left else _DRAWN - 1 - int(rows[-1])
    return np.vstack(kept), sequence.num_generated - spare


def surface_of(mask: Mask) -> tuple[Array, Array]:
    """Return points (n, 3) on the outer faces of a mask's voxels, and their areas (n,) in mm²."""
    mask = mask.cropped(1)
    spacing, points, areas = mask.grid.spacing, [], []
    for axis in range(3):
        faces = np.argwhere(np.diff(mask.voxels, axis=axis)) + 0.5 * np.eye(3)[axis]
        # A thick slice's sides are divided, so that the points lie as closely along them.
        parts = 1 if axis == 2 else max(round(spacing[2] / spacing[0]), 1)
        for part in range(parts):
            points.append(mask.grid.to_world(faces + np.array([0, 0, (part + 0.5) / parts - 0.5])))
            areas.append(np.full(len(faces), spacing.prod() / spacing[axis] / parts))
    return np.vstack(points), np.concatenate(areas)
