"""Draws the applicator into a pair's fixed image."""

import numpy as np
from scipy.spatial import KDTree

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.scan import Scan
from phantomfit_phantom.exports.kinds import Deformation
from phantomfit_phantom.model.packing import RING_RADIUS_MM, VAGINA_MM

_TUBE_RADIUS_MM, _CHANNEL_RADIUS_MM = 3.0, 1.5
# Titanium and plastic have no signal on MR. On CT the first is bright, and the second like muscle.
_METAL, _PLASTIC, _GAUZE = (
    {"CT": 1200.0, "MR": 0.0},
    {"CT": 130.0, "MR": 0.0},
    {"CT": -250.0, "MR": 60.0},
)
# The channel of a usual ring lies this far from the tandem, and the packing reaches about as far.
_USUAL_RING_MM = 13.0


def draw_applicator(scan: Scan, deformation: Deformation, *, synthetic: bool) -> None:
    """Draw the tandem, and the ring or ovoids that the case has.

    A `synthetic` image gets the rest of a usual applicator too: a ring, the stem and the packing.
    None of them covers an organ at risk.
    """
    phantom, ring = deformation.phantom, deformation.case.ring
    tandem = _dense(deformation.case.applicator)
    if synthetic and phantom.part != "whole":
        line = curve.points_at(
            phantom.applicator, np.arange(-150, curve.length(phantom.applicator))
        )
        organ = phantom.target["vagina_uterus"].cropped().points()[::7]
        level = np.percentile(curve.nearest(line, organ)[0], 3) - RING_RADIUS_MM
        stem = curve.points_at(line, np.arange(level - VAGINA_MM, level + 10, 0.25))
        _draw(scan, deformation, stem[60:-100], _USUAL_RING_MM, _GAUZE)
        if ring is None:
            centre, ahead = curve.points_at(line, np.array([level, level + 5]))
            across = np.linalg.svd([ahead - centre])[2][1:]
            angles = np.linspace(0, 2 * np.pi, 120)
            ring = (
                centre + _USUAL_RING_MM * np.column_stack([np.cos(angles), np.sin(angles)]) @ across
            )
        tandem = np.vstack([tandem, stem])
    if ring is not None:
        _draw(scan, deformation, ring, RING_RADIUS_MM, _PLASTIC)
        _draw(scan, deformation, ring, _CHANNEL_RADIUS_MM, _METAL)
    _draw(scan, None, tandem, _TUBE_RADIUS_MM, _METAL)


def _dense(line: Array) -> Array:
    """Resample a line with a point about every 0.25 mm."""
    return curve.resampled(line, round(4 * curve.length(line)))


def _draw(
    scan: Scan, spared: Deformation | None, points: Array, radius_mm: float, value: dict[str, float]
) -> None:
    """Paint the voxels within a radius of the points (n, 3), except in `spared`'s hollow organs.

    `value` gives the intensity for each modality.
    """
    box, tree = scan.grid.around(points, radius_mm + 2, clip=True), KDTree(points)
    hollow = [it for it in spared.phantom.organs if it != "vagina_uterus"] if spared else []
    is_open = spared.labels(box, hollow) == 0 if spared else np.ones(box.shape, bool)
    for i, row in enumerate(scan.values[scan.grid.slices(box)]):
        gaps = tree.query(box.row(i), distance_upper_bound=radius_mm + 2)[0]
        row += is_open[i] * np.clip(radius_mm + 0.5 - gaps, 0, 1) * (value[scan.modality] - row)
