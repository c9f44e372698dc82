"""DICOM segmentations (SEG): binary, fractional and label-map."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom.dataset import Dataset

from phantomfit_anatomy.grid import Array, Grid, Mask
from phantomfit_anatomy.readers.dicom.datasets import frame_of, numbers, parsing, plane_axes
from phantomfit_anatomy.readers.dicom.frames import Frames
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.slabs import Slabs, distinct_planes, on_lattice, slabs
from phantomfit_anatomy.readers.structures import Contents, Structure, check_points, check_size

_GEOMETRY = ("PlaneOrientationSequence", "PixelMeasuresSequence")


@dataclass(frozen=True, eq=False)
class _Stack:
    """A segmentation's frames on a grid. Frame n lies at `positions[n]` and fills `slices[n]`."""

    file: InputFile
    dataset: Dataset
    frames: Frames
    grid: Grid
    positions: Array
    slices: list[NDArray[Any]]

    def region(self, number: int, frames: list[int], _: Grid | None) -> Mask | None:
        """Build the cropped mask of segment `number` from these frames, or None if it is empty."""
        voxels = np.zeros(self.grid.shape, bool, order="F")
        with parsing(self.file):
            for frame in frames:
                inside = self._inside(frame, number).T
                for k in self.slices[frame]:
                    offset = self.grid.to_index(self.positions[frame])[:2]
                    i, j = np.maximum(np.rint(offset).astype(int), 0)
                    voxels[i : i + inside.shape[0], j : j + inside.shape[1], k] |= inside
        return Mask(self.grid, voxels).cropped() if voxels.any() else None

    def _inside(self, frame: int, number: int) -> NDArray[np.bool_]:
        """Mark a frame's pixels that are in the segment. Fractions count from a half upward."""
        values, kind = self.frames[frame], self.dataset.SegmentationType
        if kind == "LABELMAP":
            return np.asarray(values == number)
        if kind == "BINARY" or self.dataset.BitsAllocated == 1:
            return np.asarray(values != 0)
        return np.asarray(values >= float(self.dataset.get("MaximumFractionalValue") or 1) / 2)


def read_segmentation(file: InputFile, dataset: Dataset) -> Contents:
    """Read a DICOM segmentation's segments. Their pixels are decoded only on demand."""
    if dataset.SegmentationType not in ("BINARY", "FRACTIONAL", "LABELMAP"):
        raise file.error("is no binary, fractional or label-map segmentation")
    frames = dataset.PerFrameFunctionalGroupsSequence
    shared = (dataset.get("SharedFunctionalGroupsSequence") or [Dataset()])[0]

    def group(frame: Dataset, keyword: str) -> Dataset:
        item: Dataset = (frame.get(keyword) or shared.get(keyword))[0]
        return item

    measures = group(frames[0], "PixelMeasuresSequence")
    axes = plane_axes(group(frames[0], "PlaneOrientationSequence"), measures)
    for frame in frames:
        if not any(keyword in frame for keyword in _GEOMETRY):
            continue
        if not np.allclose(plane_axes(*(group(frame, key) for key in _GEOMETRY)), axes, 0, 1e-3):
            raise file.error("its frames differ in orientation or pixel size: export one stack")
    positions = np.array(
        [numbers(group(frame, "PlanePositionSequence"), "ImagePositionPatient") for frame in frames]
    )
    planes, plane_of = distinct_planes(check_points(file, positions) @ axes[:, 2])
    stack = _slabs(planes, measures)
    height, step = stack.lattice()
    origin = positions[0] + (height - positions[0] @ axes[:, 2]) * axes[:, 2]
    lattice = Grid(origin, axes * [1, 1, step], (1, 1, 1))
    corners = np.rint(lattice.to_index(positions)).astype(np.int64)
    size = [int(dataset.Columns), int(dataset.Rows)]
    count = round((stack.high[-1] - stack.low[0]) / step)
    start, stop = corners[:, :2].min(axis=0), corners[:, :2].max(axis=0) + size
    grid = lattice.window(np.r_[start, 0], np.r_[stop, count])
    check_size(file, grid.shape)

    slab_of = stack.at(height + step * np.arange(count))
    slices = [np.flatnonzero(slab_of == plane) for plane in plane_of]
    pixels = _Stack(file, dataset, Frames(file, dataset, len(frames)), grid, positions, slices)
    label_map = dataset.SegmentationType == "LABELMAP"
    owners = [
        None if label_map else group(frame, "SegmentIdentificationSequence").ReferencedSegmentNumber
        for frame in frames
    ]
    structures = []
    for segment in dataset.SegmentSequence:
        if number := int(segment.SegmentNumber):
            its = [frame for frame, owner in enumerate(owners) if owner in (None, number)]
            name = str(segment.get("SegmentLabel") or number).strip()
            region = partial(pixels.region, number, its)
            structures.append(Structure(name, number, region, frame=frame_of(dataset)))
    return Contents(file, structures, grid)


def _slabs(planes: Array, measures: Dataset) -> Slabs:
    """Give thickness to a segmentation's planes.

    Empty frames are left out of a segmentation, so a gap between evenly spaced slices is really
    empty, and is not bridged.
    """
    gaps = np.diff(planes)
    between, thickness = (
        float(np.abs(numbers(measures, keyword)).sum())
        for keyword in ("SpacingBetweenSlices", "SliceThickness")
    )
    least = float(gaps.min()) if len(gaps) else between or thickness or 1.0
    step = between if 0.1 < between < least / 1.5 else least
    if len(gaps):
        step = float(np.ptp(planes) / np.rint(gaps / step).sum())
    if on_lattice(planes, step):
        return Slabs(planes, planes - step / 2, planes + step / 2, 0)
    return slabs(planes, float(np.median(gaps)))
