"""A pelvis with a bladder and the whole vagina-uterus. Stored studies rely on its every voxel.

The source has a flat vagina and an anteverted, pear-shaped uterus that rests on a partly empty
bladder. In the target the applicator has raised the uterus, packing has rounded the vagina and the
bladder is fuller. Ripples and a sideways lean, which the model lacks, rule out an exact match.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.spatial import KDTree

from phantomfit_anatomy.case import DEFAULT_TETS, ORGANS
from phantomfit_anatomy.grid import Array, Grid
from phantomfit_anatomy.synthetic.writing import scanner, voxel_scale, write_case_files
from phantomfit_anatomy.writers.images import write_image

# Midlines as (posterior, superior) in mm, from the introitus.
_CANAL = [(0, 0), (9, 20), (19, 40), (26, 58), (27, 74), (20, 89), (6, 99), (-12, 104), (-34, 105)]
_RAISED = [(0, 0), (9, 20), (18, 41), (25, 62), (28, 84), (26, 106), (19, 127), (8, 147)]
_LENGTH_MM = 146.0
_FUNDUS_MM = 22.0
_TIP_TO_FUNDUS_MM = 7.0
# Each row has the distance along the canal, the half-width, the half-thickness and the packing's
# radius in the target, all in mm.
_PROFILE = np.array(
    [
        (0, 11, 5.0, 5),
        (20, 14, 5.5, 9),
        (42, 17, 6.0, 13),
        (60, 18, 9.0, 12),
        (72, 16, 13.0, 4),
        (88, 14, 12.0, 0),
        (106, 20, 15.5, 0),
        (124, 25, 18.0, 0),
        (146, 25, 18.0, 0),
    ]
)


class _Anatomy(NamedTuple):
    """The shape of one scan's vagina-uterus and bladder.

    `lean` is the fundus's sideways offset in mm, and `ripple` the relative size of the ripples.
    """

    midline: list[tuple[int, int]]
    packed: bool
    bladder_centre: tuple[float, float, float]
    bladder_radii: tuple[float, float, float]
    lean: float
    ripple: float


_SOURCE = _Anatomy(_CANAL, False, (0, -15, 60), (34, 31, 23), lean=-3.0, ripple=0.0)
_TARGET = _Anatomy(_RAISED, True, (3, -23, 68), (41, 36, 32), lean=5.0, ripple=0.07)


def write_synthetic_case(folder: Path, *, tets: int = DEFAULT_TETS) -> Path:
    """Write the case, and return its case file's path. Fewer `tets` also give larger voxels."""
    folder.mkdir(parents=True, exist_ok=True)
    scale = voxel_scale(tets)
    _write_labels(folder / "source.nii.gz", _SOURCE, _scanner(scale * np.array([1, 1, 1]), 0))
    _write_labels(folder / "target.nii.gz", _TARGET, _scanner(scale * np.array([1.1, 1.1, 2]), 8))
    along = np.linspace(0, _LENGTH_MM - _TIP_TO_FUNDUS_MM, 29)
    points = np.column_stack([_sideways(_TARGET, along), _midline(_TARGET)(along)])
    return write_case_files(folder, ORGANS, points, tets)


def _scanner(spacing: Array, tilt_degrees: float) -> Grid:
    return scanner((0, -10, 72), (140, 170, 210), spacing, tilt_degrees)


def _midline(anatomy: _Anatomy) -> CubicSpline:
    """Return the midline as a spline from distance along it to (posterior, superior), in mm."""
    points = np.array(anatomy.midline, dtype=float)
    return CubicSpline(np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()], points)


def _sideways(anatomy: _Anatomy, along: Array) -> Array:
    """Return the midline's offset to the left, in mm, at these distances along it."""
    return anatomy.lean * (along / _LENGTH_MM) ** 2


def _write_labels(path: Path, anatomy: _Anatomy, grid: Grid) -> None:
    """Draw the bladder (label 1) and the vagina-uterus (label 2), and write the label map."""
    # x varies with i alone, and (y, z) with (j, k) alone, so the costly part is done in a plane.
    x = grid.origin[0] + grid.axes[0, 0] * np.arange(grid.shape[0])[:, None, None]
    plane = grid.row(0)
    y, z = plane[..., 1], plane[..., 2]
    ripple = 1 + anatomy.ripple * (np.sin(x / 13 + z / 17) + np.sin(y / 11 - z / 14 + 1))

    midline = _midline(anatomy)
    stations = np.linspace(-20, _LENGTH_MM + 10, 800)
    across, nearest = KDTree(midline(stations)).query(plane[..., 1:])
    along = stations[nearest]
    width, thickness, packing = np.moveaxis(
        PchipInterpolator(_PROFILE[:, 0], _PROFILE[:, 1:])(np.clip(along, 0, _LENGTH_MM)), -1, 0
    )
    if anatomy.packed:
        width, thickness = np.hypot(width, packing), np.hypot(thickness, packing)
    ends = np.maximum(1 - (_LENGTH_MM - along) / _FUNDUS_MM, 0) + np.maximum(1 - along / 3, 0)
    sideways = (x - _sideways(anatomy, along)) / width
    uterus = np.sqrt(sideways**2 + (across / thickness) ** 2 + ends**2) / ripple

    u, v, w = (
        (position - centre) / radius
        for position, centre, radius in zip(
            (x, y, z), anatomy.bladder_centre, anatomy.bladder_radii, strict=True
        )
    )
    # The bladder narrows towards its neck, and gives way to the uterus with a rounded edge.
    taper = 1 + 0.15 * np.tanh(w)
    bladder = np.sqrt((u / taper) ** 2 + ((v + 0.15 * w) / taper) ** 2 + w**2) / ripple
    depth_mm = (1 - bladder) * min(anatomy.bladder_radii)
    gap_mm = (uterus - 1) * thickness - 0.5
    labels = (np.logaddexp(-depth_mm / 1.5, -gap_mm / 1.5) < 0).astype(np.uint8)
    labels[uterus < 1] = 2
    write_image(path, grid, labels)
