"""A pelvis as a clinic draws it: HR-CTV, bladder, rectum, sigmoid and, if asked for, bowel.

In the target a tandem runs through the HR-CTV and on beyond both its ends. It has raised the cervix
and tilted it back, the bladder is fuller and the rectum emptier. Each scan is drawn by itself, with
ripples of its own, so no deformation matches them exactly. Positions are LPS millimetres from the
target's external os. An organ is given by its depth: about the distance to its wall, negative
outside.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from phantomfit_anatomy import curve
from phantomfit_anatomy.case import DEFAULT_TETS
from phantomfit_anatomy.grid import Array, Grid
from phantomfit_anatomy.organs import ORGAN_TABLE, in_order
from phantomfit_anatomy.synthetic.writing import scanner, voxel_scale, write_case_files
from phantomfit_anatomy.writers.images import write_image

_Tube = Sequence[tuple[float, float, float, float]]
"""Points of a midline, each with the radius there."""

_TANDEM = [(-1, -16, -70), (0, -5, -30), (0, 0, 0), (1, -2, 20), (2, -9, 41), (4, -20, 59)]
_GAP_MM = 1.5  # The gap between neighbouring organs.
_EDGE_MM = 1.5  # This rounds the edge of the dent that a neighbour makes.
_FAR_MM = 12.0  # Depths are worked out only this far beyond a tube.


class _Blob(NamedTuple):
    """A tapered superellipsoid, with its centre and radii in mm.

    `tilt` turns its top forwards and to the left, in degrees. `taper` widens its top. `squareness`
    is its exponent, which is 2 for an ellipsoid.
    """

    centre: tuple[float, float, float]
    radii: tuple[float, float, float]
    tilt: tuple[float, float]
    taper: float
    squareness: float


class _Anatomy(NamedTuple):
    """The shapes of one scan's organs."""

    hr_ctv: _Blob
    bladder: _Blob
    rectum: _Tube
    sigmoid: _Tube
    bowel: Sequence[_Tube]
    ripple_phase: float


_SOURCE = _Anatomy(
    hr_ctv=_Blob((-2, -5, 11), (23, 16.5, 19.5), (29, -4), taper=-0.2, squareness=2.6),
    bladder=_Blob((0, -43, -7), (37, 29, 24), (20, 0), taper=0.2, squareness=2.1),
    rectum=[(0, 14, -68, 9), (0, 20, -44, 14), (1, 33, -16, 20), (3, 42, 10, 17), (1, 44, 32, 12)],
    sigmoid=[
        (1, 44, 32, 11), (-10, 36, 49, 11), (-6, 17, 45, 11), (17, 11, 47, 12), (38, 2, 59, 10),
        (47, -12, 74, 10),
    ],
    bowel=[
        [(-44, -44, 36, 9), (-24, -60, 32, 10), (2, -64, 35, 9), (22, -60, 46, 9)],
        [(-48, -16, 66, 9), (-38, -8, 44, 10), (-44, 10, 34, 9), (-44, 24, 50, 9)],
    ],
    ripple_phase=0.0,
)  # fmt: skip
_TARGET = _Anatomy(
    hr_ctv=_Blob((1, -2, 18), (23, 17, 20), (8, 3), taper=-0.2, squareness=2.6),
    bladder=_Blob((3, -47, 2), (42, 32, 33), (12, 4), taper=0.2, squareness=2.2),
    rectum=[(0, 15, -68, 9), (0, 23, -44, 12), (2, 33, -15, 16), (3, 39, 11, 16), (0, 45, 34, 12)],
    sigmoid=[
        (0, 45, 34, 11), (-11, 39, 53, 11), (-5, 20, 51, 11), (18, 15, 54, 11), (40, 5, 64, 11),
        (48, -10, 77, 10),
    ],
    bowel=[
        [(-46, -46, 45, 9), (-25, -62, 47, 10), (1, -66, 51, 9), (22, -62, 59, 9)],
        [(-49, -15, 70, 9), (-39, -5, 49, 10), (-44, 13, 38, 9), (-45, 27, 53, 9)],
    ],
    ripple_phase=2.0,
)  # fmt: skip


def write_clinical_case(folder: Path, *, tets: int = DEFAULT_TETS, bowel: bool = False) -> Path:
    """Write the case, and return its case file's path. Fewer `tets` also give larger pixels.

    The source has axial slices of 3 mm, and the target oblique ones of 2.5 mm.
    """
    folder.mkdir(parents=True, exist_ok=True)
    pixel = voxel_scale(tets)
    for name, anatomy, spacing, tilt in (
        ("source", _SOURCE, (1.2 * pixel, 1.2 * pixel, 3.0), 0),
        ("target", _TARGET, (pixel, pixel, 2.5), 8),
    ):
        grid = scanner((0, -10, 10), (140, 170, 190), np.array(spacing), tilt)
        depths = _depths(anatomy, grid, bowel)
        write_image(folder / f"{name}.nii.gz", grid, _labels(depths))
    return write_case_files(folder, in_order(depths), _spline(np.array(_TANDEM), 29), tets)


def implant_anatomy(grid: Grid) -> tuple[dict[str, Array], Array]:
    """Return each target organ's depth in mm at the grid's voxels, and the tandem (n, 3)."""
    depths, firmer = {}, np.full(grid.shape, -np.inf)
    for organ, depth in _depths(_TARGET, grid, bowel=False).items():
        depths[organ] = np.minimum(depth, -firmer - 2 * _GAP_MM)
        firmer = np.maximum(firmer, depth)
    return depths, _spline(np.array(_TANDEM), 29)


def _depths(anatomy: _Anatomy, grid: Grid, bowel: bool) -> dict[str, Array]:
    """Return each organ's depth in mm at every voxel, with the firmest organ first."""
    points = grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1))
    x, y, z = np.moveaxis(points, -1, 0)
    phase = anatomy.ripple_phase
    ripple = 0.6 * (np.sin(x / 8 + z / 11 + phase) + np.sin(y / 7 - z / 9 + 2 * phase))
    # A clinic ends the rectum on one slice, and starts the sigmoid on the next.
    top = round(grid.to_index(np.array(anatomy.rectum[-1][:3]))[2])
    above = np.arange(grid.shape[2]) > top
    depths = {
        "vagina_uterus": _blob(anatomy.hr_ctv, points),
        "bladder": _blob(anatomy.bladder, points),
        "rectum": np.where(above, -_FAR_MM, _tube(anatomy.rectum, grid, points)),
        "sigmoid": np.where(above, _tube(anatomy.sigmoid, grid, points), -_FAR_MM),
    }
    if bowel:
        depths["bowel"] = np.max([_tube(loop, grid, points) for loop in anatomy.bowel], axis=0)
    return {organ: depth + ripple for organ, depth in depths.items()}


def _labels(depths: dict[str, Array]) -> np.typing.NDArray[np.uint8]:
    """Make a label map from the depths. Each organ gives way to those before it."""
    firmer = np.full_like(depths["bladder"], -np.inf)
    labels = np.zeros(firmer.shape, np.uint8)
    for organ, depth in depths.items():
        inside = np.logaddexp(-depth / _EDGE_MM, (firmer + _GAP_MM) / _EDGE_MM) < 0
        labels[inside] = ORGAN_TABLE[organ].label
        firmer = np.maximum(firmer, depth)
    return labels


def _blob(blob: _Blob, points: Array) -> Array:
    """Return the approximate depth in mm of points (..., 3) inside a blob."""
    turn = Rotation.from_euler("xy", blob.tilt, degrees=True).as_matrix()
    u, v, w = np.moveaxis((points - blob.centre) @ turn / blob.radii, -1, 0)
    across = np.hypot(u, v) / (1 + blob.taper * np.tanh(w))
    reach = (across**blob.squareness + np.abs(w) ** blob.squareness) ** (1 / blob.squareness)
    return np.asarray((1 - reach) * min(blob.radii))


def _tube(tube: _Tube, grid: Grid, points: Array) -> Array:
    """Return the depth in mm inside a tube at the grid's voxel centres, `points` (i, j, k, 3)."""
    samples = _spline(np.array(tube), 80)
    midline, radii = samples[:, :3], samples[:, 3]
    near = grid.slices(grid.around(midline, radii.max() + _FAR_MM, clip=True))
    distance, nearest = KDTree(midline).query(points[near])
    depth = np.full(grid.shape, -_FAR_MM)
    depth[near] = radii[nearest] - distance
    return depth


def _spline(knots: Array, count: int) -> Array:
    """Sample `count` rows of a cubic spline through `knots`, whose rows start with a position."""
    arcs = curve.arc_lengths(knots[:, :3])
    return np.asarray(CubicSpline(arcs, knots, bc_type="natural")(np.linspace(0, arcs[-1], count)))
