"""Computes a course's EQD2 on a grid of the reference, and writes it for other programs."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from phantomfit_anatomy.grid import Grid, Voxels
from phantomfit_anatomy.sections import bounds
from phantomfit_anatomy.writers.dicom.objects import Study
from phantomfit_anatomy.writers.images import write_image
from phantomfit_dose.accumulation import DosedScan, External, Region
from phantomfit_dose.writers.rtdose import DoseHeader, write_rtdose

_VOXEL_MM, _MARGIN_MM = 1.25, 12.0
_MOST_VOXELS = 6_000_000
_POINTS_AT_ONCE = 300_000


class DoseGrids(NamedTuple):
    """Holds a course's EQD2 in Gy on one grid. It is NaN where a dose is not known.

    Attributes:
        inside: Each region's voxels.
        alpha_beta: The α/β in Gy that each voxel's EQD2 is for.
        scans_gy: Each scan's own part of the `total_gy`.
    """

    grid: Grid
    inside: list[Voxels]
    alpha_beta: NDArray[np.float32]
    scans_gy: list[NDArray[np.float32]]
    total_gy: NDArray[np.float32]


def dose_grids(
    regions: Sequence[Region],
    scans: Sequence[DosedScan],
    external: External,
    image: Grid | None,
    elsewhere_gy: float,
) -> DoseGrids:
    """Sum EQD2 on a grid round the regions. Tissue outside them has the α/β `elsewhere_gy`."""
    grid = _grid_round(regions, image)
    inside = [region.mask.on(grid).voxels for region in regions]
    alpha_beta = _alpha_beta(regions, inside, elsewhere_gy)
    scans_gy = [np.zeros(grid.shape, np.float32) for _ in scans]
    rows = max(1, _POINTS_AT_ONCE // math.prod(grid.shape[1:]))
    for first in range(0, grid.shape[0], rows):
        some = slice(first, first + rows)
        points = np.array([grid.row(i) for i in range(grid.shape[0])[some]]).reshape(-1, 3)
        own: Any = alpha_beta[some].ravel()
        for scan, gy in zip(scans, scans_gy, strict=True):
            if scan.doses:
                gy[some] = scan.eqd2(scan.own_points(points), own).reshape(gy[some].shape)
    every: Any = alpha_beta
    total = np.asarray(external.eqd2(every) + sum(scans_gy), np.float32)
    return DoseGrids(grid, inside, alpha_beta, scans_gy, total)


def write_eqd2(
    stem: Path, ending: str, study: Study, grid: Grid, gy: NDArray[np.float32], header: DoseHeader
) -> None:
    """Write one EQD2 both as an RTDOSE and as an image with this ending."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    write_rtdose(stem.with_name(f"{stem.name}.dcm"), study, grid, gy, header)
    write_image(stem.with_name(f"{stem.name}.{ending}"), grid, gy)


def _grid_round(regions: Sequence[Region], image: Grid | None) -> Grid:
    """Make a grid round the regions, along the patient's axes.

    If the scan is axial, the grid has a plane on each of its slices.
    """
    box = bounds(region.mask for region in regions)
    box_mm3 = float((np.ptp(box, axis=0) + 2 * _MARGIN_MM).prod())
    step = max(_VOXEL_MM, round((box_mm3 / _MOST_VOXELS) ** (1 / 3), 1))
    origin, height = np.zeros(3), step
    if image and np.allclose((upright := image.upright()).axes[:2, 2], 0, atol=1e-4):
        origin, height = (
            upright.origin,
            upright.spacing[2] / max(round(upright.spacing[2] / step), 1),
        )
    return Grid(origin, np.diag([step, step, height]), (1, 1, 1)).around(box, _MARGIN_MM)


def _alpha_beta(
    regions: Sequence[Region], inside: Sequence[Voxels], elsewhere_gy: float
) -> NDArray[np.float32]:
    """Give each voxel's α/β in Gy. Where an organ and a target overlap, it is the organ's.

    EQD2 jumps where α/β does, and other programs interpolate across a structure's edge. So each
    structure's value reaches two voxels beyond it, into tissue that belongs to no structure.
    """
    alpha_beta = np.full(inside[0].shape, elsewhere_gy, np.float32)
    pairs = sorted(
        zip(regions, inside, strict=True), key=lambda it: it[0].identity.kind != "target"
    )
    for reach in (2, 1, 0):
        for region, voxels in pairs:
            grown = ndimage.maximum_filter(voxels, 2 * reach + 1) if reach else voxels
            alpha_beta[grown] = region.alpha_beta
    return alpha_beta
