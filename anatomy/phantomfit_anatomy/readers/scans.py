"""Reads a CT's or an MR's voxels, and nothing about the patient."""

import numpy as np
from numpy.typing import NDArray

from phantomfit_anatomy.grid import Array, Grid
from phantomfit_anatomy.readers.dicom import is_dicom
from phantomfit_anatomy.readers.dicom.codecs import pixel_array
from phantomfit_anatomy.readers.dicom.datasets import numbers, open_dicom, parsing
from phantomfit_anatomy.readers.dicom.folders import DicomFiles, Series, Slice
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.images.headers import read_header
from phantomfit_anatomy.readers.images.voxels import read_voxels
from phantomfit_anatomy.readers.slabs import SAME_PLANE_MM
from phantomfit_anatomy.scan import Modality, Scan

# Only a CT has air this far below zero.
_CT_BELOW = -500.0


def read_scan(
    file: InputFile, wanted: Grid | None = None, modality: Modality | None = None
) -> Scan:
    """Read a CT or MR from an image file or a DICOM series.

    If a folder holds several series, the one on the `wanted` grid is read. An image file's modality
    is guessed from its values, unless `modality` is given.
    """
    if file.path.is_dir() or is_dicom(file):
        return read_series_scan(file, find_series(file, wanted))
    header = read_header(file)
    if header.layers != 1:
        raise file.error(f"has {header.layers} values a voxel, where a CT or an MR has one")
    values = read_voxels(header)[..., 0].astype(np.float32)
    values = np.nan_to_num(values * np.float32(header.scale[0]) + np.float32(header.scale[1]))
    return Scan(header.grid, values, modality or ("CT" if values.min() < _CT_BELOW else "MR"))


def find_series(place: InputFile, wanted: Grid | None) -> Series:
    """Find the CT or MR series in a folder. If there are several, take the one on `wanted`."""
    files = DicomFiles(place.children() if place.path.is_dir() else [place])
    stacks = [it for it in files.series() if it.modality in ("CT", "MR")]
    if not stacks:
        raise place.error("holds no CT or MR series: name the folder that holds all its slices")
    if (count := len(stacks)) > 1:
        stacks = [it for it in stacks if wanted and same_grid(it.grid(place), wanted)]
        if len(stacks) != 1:
            raise place.error(f"holds {count} image series: name a folder that holds only one")
    return stacks[0]


def read_series_scan(place: InputFile, series: Series) -> Scan:
    """Read the voxels of a CT or MR series that was found in `place`."""
    if series.left_out:
        place.warn(
            f"{series.left_out} image(s) of the series differ from its slices in orientation or"
            " size, and are left out"
        )
    grid = series.grid(place)
    return Scan(
        grid, _stacked(place, grid, series.slices), "CT" if series.modality == "CT" else "MR"
    )


def same_grid(first: Grid, second: Grid) -> bool:
    """Say whether two grids have the same corners to within 0.1 mm, in any order of their axes."""
    return bool(np.allclose(first.upright().corners(), second.upright().corners(), atol=0.1))


def _stacked(place: InputFile, grid: Grid, slices: list[Slice]) -> NDArray[np.float32]:
    """Stack rescaled slices into a volume, interpolating uneven ones onto the grid's even ones."""
    heights: Array = np.array(
        [grid.to_index(numbers(it.facts, "ImagePositionPatient"))[2] for it in slices]
    )
    order = np.argsort(heights)
    gaps = np.diff(heights[order]) * grid.spacing[2]
    if gaps.min() < SAME_PLANE_MM:
        raise place.error(
            "has several images of one slice, as of echoes or phases: keep one of each"
        )
    if gaps.max() > 1.8 * np.median(gaps):
        place.warn(f"has a gap of {gaps.max():.1f} mm between slices, filled from either side")
    planes = np.empty((len(slices), *grid.shape[:2]), np.float32)
    opened: tuple[InputFile, NDArray[np.float32]] | None = None
    for plane, (file, frame, facts) in zip(planes, slices, strict=True):
        if opened is None or opened[0] is not file:
            opened = file, _pixels(file, grid)
        slope = numbers(facts, "RescaleSlope").sum() or 1.0
        plane[:] = opened[1][frame].T * slope + numbers(facts, "RescaleIntercept").sum()
    values = np.empty(grid.shape, np.float32, order="F")
    for k, at in enumerate(np.interp(np.arange(grid.shape[2]), heights[order], range(len(order)))):
        below, hundredths = divmod(round(100 * float(at)), 100)
        values[..., k] = planes[order[below]]
        if hundredths:
            values[..., k] += hundredths / 100 * (planes[order[below + 1]] - values[..., k])
    return values


def _pixels(file: InputFile, grid: Grid) -> NDArray[np.float32]:
    """Read a file's pixels (frames, rows, columns) as they are stored, before rescaling."""
    with parsing(file):
        dataset = open_dicom(file)
        return pixel_array(file, dataset).reshape(-1, *grid.shape[1::-1]).astype(np.float32)
