"""Deforms the source's scan by a fit."""

from dataclasses import dataclass

import numpy as np

from phantomfit_anatomy import curve
from phantomfit_anatomy.field import Field
from phantomfit_anatomy.grid import Array, Grid, Mask
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.scans import read_scan
from phantomfit_anatomy.scan import Modality, Scan
from phantomfit_anatomy.warping import pulled_mask
from phantomfit_phantom.exports.kinds import Deformation
from phantomfit_phantom.pairs.applicator import draw_applicator
from phantomfit_phantom.pairs.synthetic import synthetic_scan, with_noise

_LEAST_COVERED = 0.9


@dataclass(frozen=True, eq=False)
class Pair:
    """Two images with their masks, and the true displacement field between them.

    `field` lies on the fixed image and points into the moving one. Each mask lies on its image's
    grid. `applicator` (n, 3) is the tandem that was drawn into the fixed image, if any.
    """

    moving: Scan
    fixed: Scan
    moving_masks: dict[str, Mask]
    fixed_masks: dict[str, Mask]
    field: Field
    applicator: Array | None
    synthetic: bool


def make_pair(
    deformation: Deformation,
    scan: InputFile | None = None,
    modality: Modality | None = None,
    *,
    applicator: bool = False,
) -> Pair:
    """Make a test pair by deforming the source's `scan` with a fit.

    Without a scan, both images are synthetic. Raises `InputError`.
    """
    organs, field = deformation.source_masks, _squared_field(deformation.field)
    if scan is None:
        moving = synthetic_scan(_squared(_view(deformation, field)), deformation, modality or "CT")
    else:
        moving = read_scan(scan, deformation.case.source_image, modality)
        _check_covers(scan, moving.grid, organs)
        if (grid := _squared(moving.grid)) is not moving.grid:
            moving = moving.on(grid)
    rows = [moving.at(field.grid.row(i) + row) for i, row in enumerate(field.vectors)]
    fixed = Scan(field.grid, np.array(rows, np.float32), moving.modality)
    line = deformation.case.applicator if applicator else None
    if line is not None:
        draw_applicator(fixed, deformation, synthetic=scan is None)
    if scan is None:
        moving, fixed = with_noise(moving, 1), with_noise(fixed, 2)
    return Pair(
        moving,
        fixed,
        {organ: mask.on(moving.grid) for organ, mask in organs.items()},
        {organ: pulled_mask(mask, field.map, field.grid) for organ, mask in organs.items()},
        field,
        line,
        synthetic=scan is None,
    )


def _view(deformation: Deformation, field: Field) -> Grid:
    """Return a grid with the source's voxels that just covers what the fixed image will show."""
    lattice = deformation.case.source_image or field.grid
    sample = (slice(None, None, 4),) * 3
    landings = field.grid.to_world(np.moveaxis(np.indices(field.grid.shape)[:, *sample], 0, -1))
    points = [(landings + field.vectors[sample]).reshape(-1, 3), field.map(field.grid.corners())]
    points += [mask.grid.corners() for mask in deformation.source_masks.values()]
    return lattice.around(np.vstack(points))


def _squared(grid: Grid) -> Grid:
    """Return a right-handed, unsheared grid over the same space, which every format can store."""
    across, down, through = grid.axes.T
    normal = curve.unit(np.cross(across, down))
    axes = np.column_stack([across, down, abs(through @ normal) * normal])
    if np.allclose(axes, grid.axes, atol=1e-4):
        return grid
    return Grid(grid.origin, axes, (1, 1, 1)).around(grid.corners())


def _squared_field(field: Field) -> Field:
    """Resample a field onto a right-handed, unsheared grid, unless it is on one already."""
    return field if (grid := _squared(field.grid)) is field.grid else field.on(grid)


def _check_covers(file: InputFile, grid: Grid, organs: dict[str, Mask]) -> None:
    """Raise `InputError` if the scan's grid covers too little of any of the source's organs."""
    whole = Mask(grid, np.broadcast_to(True, grid.shape))
    for organ, mask in organs.items():
        share = float(whole.contains(mask.points()).mean())
        if share < _LEAST_COVERED:
            raise file.error(
                f"covers {share:.0%} of the source's {organ}: give the scan that the source's"
                " organs were drawn on"
            )
