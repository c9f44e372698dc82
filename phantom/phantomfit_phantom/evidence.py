"""The evidence that a refinement uses besides the outlines: point pairs and contouring error."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from phantomfit_anatomy import curve
from phantomfit_anatomy.case import DEFAULT_CONTOUR_SD_MM, Case
from phantomfit_anatomy.distance_maps import surface_points
from phantomfit_anatomy.grid import Array, Mask
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_anatomy.point_pairs import PointPairs

# The spacing of the point pairs along the two tandems, and the standard deviation of a tandem's
# position across the canal.
_TANDEM_STEP_MM, _TANDEM_SD_MM = 10.0, 1.0
_DRAWN_POINTS = 2000


@dataclass(frozen=True, eq=False)
class Evidence:
    """The point pairs of one case, and the accuracy of its outlines.

    Attributes:
        pairs: The case's own pairs of points, and those of its two tandems.
        contour_sd_mm: How far each scan's outlines may lie from the true ones.
        rounding: The covariance (3, 3) in mm² that the two scans' voxels add to a gap between
            their outlines. It is largest across thick slices.
        drawn: Points (k, 3) on each organ's outline in the source. A mesh rounds off tips and
            leaves out thin spurs, and these still have them.
    """

    pairs: PointPairs = field(default_factory=PointPairs.joined)
    contour_sd_mm: float = DEFAULT_CONTOUR_SD_MM
    rounding: Array = field(default_factory=lambda: np.zeros((3, 3)))
    drawn: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, case: Case) -> "Evidence":
        """Collect the evidence from a case."""
        voxels = [side["bladder"].grid.axes for side in (case.source, case.target)]
        return cls(
            PointPairs.joined([case.pairs, tandem_pairs(case)]),
            case.contour_sd_mm or DEFAULT_CONTOUR_SD_MM,
            np.sum([axes @ axes.T for axes in voxels], axis=0) / 12,
            {
                organ: surface_points(it, _DRAWN_POINTS).round(1)
                for organ, it in case.source.items()
            },
        )

    def to_arrays(self) -> dict[str, Any]:
        """Return the evidence as named arrays, for storing with the phantom."""
        own = {"contour_sd_mm": np.array(self.contour_sd_mm), "rounding": self.rounding}
        own |= {f"drawn.{organ}": points for organ, points in self.drawn.items()}
        return own | self.pairs.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Evidence":
        """Restore the evidence from `to_arrays`, or return the default if none was stored."""
        if "rounding" not in arrays:
            return cls()
        sd_mm = float(arrays["contour_sd_mm"])
        drawn = {it: arrays[f"drawn.{it}"] for it in ORGAN_TABLE if f"drawn.{it}" in arrays}
        return cls(PointPairs.from_arrays(arrays), sd_mm, arrays["rounding"], drawn)


def tandem_pairs(case: Case) -> PointPairs:
    """Pair the source's canal with the target's tandem, where both run through the organ.

    A tandem can lie at any depth in the canal, so these pairs say nothing about motion along it.
    """
    if case.canal is None:
        return PointPairs.joined()
    before = _within(case.canal, case.source["vagina_uterus"])
    after = _within(case.applicator, case.target["vagina_uterus"])
    if min(len(before), len(after)) < _TANDEM_STEP_MM:
        return PointPairs.joined()
    if (before[-1] - before[0]) @ (after[-1] - after[0]) < 0:
        before = before[::-1]
    reach = min(map(curve.length, (before, after))) / 2
    arcs = np.linspace(-reach, reach, 1 + int(2 * reach / _TANDEM_STEP_MM + 0.5))
    source, target, ahead = (
        curve.points_at(line, curve.length(line) / 2 + arcs + step)
        for line, step in ((before, 0), (after, 0), (after, 1))
    )
    along = curve.unit(ahead - target)
    across = np.eye(3) - along[:, :, None] * along[:, None]
    return PointPairs.of("tandem", target, source, across / _TANDEM_SD_MM**2)


def _within(line: Array, organ: Mask) -> Array:
    """Return the line's points inside the organ, about a millimetre apart."""
    points = curve.smoothed(line, 2.0)
    return np.asarray(points[organ.contains(points)])
