"""Dose-volume histograms and figures, from points spread evenly through a structure."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from phantomfit_anatomy.grid import Array, Grid, Mask
from phantomfit_anatomy.readers.structures import Structure

FIGURES = ("D98", "D90", "D50", "D2cc", "D1cc", "D0.1cc")
# If the grid misses less than this share of a structure, the rest is treated as the whole.
NEGLIGIBLE = 0.001

_POINTS = 200_000
_FINEST_MM, _COARSEST_MM = 0.15, 2.5
# The angle in radians by which the sampling lattice is rotated. Its tangent is the inverse of the
# golden ratio, so no row of the lattice runs nearly along a patient axis.
_TURN = 0.5536


class DosePoints(NamedTuple):
    """Sample `points` (n, 3) in a structure, each of which stands for a volume of `point_cc`."""

    points: Array
    point_cc: float

    @property
    def volume_cc(self) -> float:
        return len(self.points) * self.point_cc

    def without(self, mask: Mask) -> "DosePoints":
        """Return the points that lie outside the mask."""
        return DosePoints(self.points[~mask.contains(self.points)], self.point_cc)


def fine_mask(structure: Structure, *, turned: bool = True) -> Mask | None:
    """Rasterize a structure's contours or surface again, on voxels that suit its size.

    If `turned`, the lattice is rotated against the patient's axes. Otherwise an edge that runs
    along an axis would gain or lose a whole row of points, which is 2% of a small cube.
    """
    if (mask := structure.region(None)) is None:
        return None
    grid, step = mask.grid, _step_mm(mask.volume_cc)
    # Slabs keep their thickness, so that each contour stays on its own plane.
    axes = grid.axes * np.r_[step / grid.spacing[:2], 1]
    if turned and structure.is_surface:
        axes = step * Rotation.from_rotvec(_TURN * np.array([1.0, 0.7, 0.45])).as_matrix()
    elif turned:
        axes = axes @ Rotation.from_rotvec([0, 0, _TURN]).as_matrix()
    return structure.region(Grid(grid.origin, axes, (1, 1, 1))) or mask


def cloud_of(mask: Mask, points: int = _POINTS) -> DosePoints:
    """Spread sample points evenly through a mask, aiming at a count of `points`.

    Large voxels are subdivided, so that the dose's fall across a thick slice is counted.
    """
    mask = mask.cropped()
    ratios = mask.grid.spacing / _step_mm(mask.volume_cc, points)
    parts, strides = (np.maximum(np.rint(it), 1).astype(int) for it in (ratios, 1 / ratios))
    kept = np.argwhere(mask.voxels[:: strides[0], :: strides[1], :: strides[2]]) * strides
    within = (np.array(list(itertools.product(*map(range, parts)))) + 0.5) / parts - 0.5
    positions = mask.grid.to_world((kept[:, None] + within).reshape(-1, 3))
    return DosePoints(positions, mask.volume_cc / len(positions))


def _step_mm(volume_cc: float, points: int = _POINTS) -> float:
    """Choose the spacing of the sample points in a structure of this volume.

    Beyond 1 mm it grows only slowly, since a large structure's hottest 2 cc must still be resolved.
    """
    even = (1000 * volume_cc / points) ** (1 / 3)
    return float(np.clip(min(even, np.sqrt(even)), _FINEST_MM, _COARSEST_MM))


@dataclass(frozen=True, eq=False)
class Histogram:
    """A structure's dose-volume histogram, kept as point doses `gy` (n,) in descending order.

    It holds only the points whose dose is known. They make up the share `covered` of `volume_cc`.
    """

    gy: Array
    volume_cc: float
    covered: float

    @classmethod
    def of(cls, gy: Array, volume_cc: float) -> "Histogram":
        """Build the histogram from point doses (n,) in Gy, which are NaN where unknown."""
        known = np.isfinite(gy)
        return cls(np.sort(gy[known])[::-1], volume_cc, float(known.mean()))

    @property
    def whole(self) -> bool:
        """Whether the dose is known in all but a negligible part of the structure."""
        return self.covered >= 1 - NEGLIGIBLE

    def figure(self, name: str) -> float | None:
        """Return the least dose in Gy in the hottest share (as in D90) or volume (as in D2cc).

        The result is None if the dose is known in less than that volume. A share needs the dose in
        the whole structure.
        """
        amount = float(name[1:].removesuffix("cc"))
        if name.endswith("cc"):
            share = amount / (self.volume_cc * self.covered) if self.covered else np.inf
        else:
            share = amount / 100 if self.whole else np.inf
        if share > 1:
            return None
        return float(np.interp(share * len(self.gy) - 0.5, np.arange(len(self.gy)), self.gy))

    def figures(self, convert: Callable[[float], float] = float) -> dict[str, float | None]:
        """Return each of the standard `FIGURES` by name, after passing it through `convert`."""
        found = {name: self.figure(name) for name in FIGURES}
        return {name: None if gy is None else convert(gy) for name, gy in found.items()}

    def percent_above(self, gy: Array) -> Array:
        """Return the percentage of the whole structure that is known to get at least each dose."""
        count = np.searchsorted(-self.gy, -gy, side="right")
        return np.asarray(100 * self.covered * count / max(len(self.gy), 1))
