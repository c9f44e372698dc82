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
    """`field` lies on the fixed image and leads into the moving one. Masks lie on their images.

    `applicator` (n, 3) is the tandem that was drawn into the fixed image, if one was.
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
    """`scan` is the source's. Without it, both images are synthetic. Raises `InputError`."""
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
    """The source's lattice, over all that the fixed image will show and no more."""
    lattice = deformation.case.source_image or field.grid
    sample = (slice(None, None, 4),) * 3
    landings = field.grid.to_world(np.moveaxis(np.indices(field.grid.shape)[:, *sample], 0, -1))
    points = [(landings + field.vectors[sample]).reshape(-1, 3), field.map(field.grid.corners())]
    points += [mask.grid.corners() for mask in deformation.source_masks.values()]
    return lattice.around(np.vstack(points))


def _squared(grid: Grid) -> Grid:
    """A right-handed grid without shear over the same space, as every format and tool can hold."""
    across, down, through = grid.axes.T
    normal = curve.unit(np.cross(across, down))
    axes = np.column_stack([across, down, abs(through @ normal) * normal])
    if np.allclose(axes, grid.axes, atol=1e-4):
        return grid
    return Grid(grid.origin, axes, (1, 1, 1)).around(grid.corners())


def _squared_field(field: Field) -> Field:
    return field if (grid := _squared(field.grid)) is field.grid else field.on(grid)


def _check_covers(file: InputFile, grid: Grid, organs: dict[str, Mask]) -> None:
    whole = Mask(grid, np.broadcast_to(True, grid.shape))
    for organ, mask in organs.items():
        share = float(whole.contains(mask.points()).mean())
        if share < _LEAST_COVERED:
            raise file.error(
                f"covers {share:.0%} of the source's {organ}: give the scan that the source's"
                " organs were drawn on"
            )
