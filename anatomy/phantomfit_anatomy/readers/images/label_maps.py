"""Label maps and single masks in any image format, and 3D Slicer's layered segmentations."""

import re
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from phantomfit_anatomy.grid import Grid, Mask
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.images.headers import read_header
from phantomfit_anatomy.readers.images.voxels import Header, read_voxels
from phantomfit_anatomy.readers.structures import Contents, Structure

MAX_LABELS = 500


def read_labels(file: InputFile) -> Contents:
    """Read an image as structures: one for each label, or for each of 3D Slicer's segments."""
    header = read_header(file)
    voxels = read_voxels(header)
    if any(re.fullmatch(r"Segment\d+_(ID|Name)", key) for key in header.notes):
        return Contents(file, _segments(file, header, voxels), header.grid)
    if header.layers > 1:
        raise file.error(f"has {header.layers} values in each voxel, where a label map has one")
    structures = [
        Structure(str(number), number, partial(_region, header, voxels[..., 0], *span))
        for number, span in sorted(_labels(file, header, voxels[..., 0]).items())
    ]
    return Contents(file, structures, header.grid, whole_scan=True)


def _labels(
    file: InputFile, header: Header, voxels: NDArray[Any]
) -> dict[int, tuple[float, float, range]]:
    """Find each non-zero label, with the range of values and the range of slices that it has."""
    slices: dict[int, list[int]] = {}
    fractions = False
    for k in range(voxels.shape[2]):
        flat = voxels[:, :, k].ravel(order="K")
        # Only the first voxel of each run is sorted, which is what makes large maps quick.
        values = _scaled(header, np.unique(np.r_[flat[:1], flat[1:][flat[1:] != flat[:-1]]]))
        values = values[np.isfinite(values)].astype(float)
        numbers = np.floor(values + 0.5)
        fractions |= bool((np.abs(values - numbers) > 0.01).any())
        for number in np.unique(numbers[numbers != 0]):
            slices.setdefault(int(number), []).append(k)
        if len(slices) > MAX_LABELS:
            raise file.error(f"has over {MAX_LABELS} values: it is a scan, not a label map")
    if fractions:
        if set(slices) - {1}:
            raise file.error(
                "holds fractions, so it is a scan or was interpolated: resample labels by"
                " nearest neighbour"
            )
        file.warn("holds fractions; those from 0.5 up count as inside")
    return {n: (n - 0.5, n + 0.5, range(ks[0], ks[-1] + 1)) for n, ks in slices.items()}


def _segments(file: InputFile, header: Header, voxels: NDArray[Any]) -> list[Structure]:
    """Read the segments that a 3D Slicer segmentation's header lists."""
    notes, everywhere = header.notes, range(voxels.shape[2])
    found = {int(m[1]) for key in notes if (m := re.match(r"Segment(\d{1,6})_", key))}
    structures = []
    for index in sorted(found):
        prefix = f"Segment{index}_"
        # Before segments shared layers, each had its own, with any value but zero inside.
        shared = prefix + "LabelValue" in notes
        try:
            number = int(notes[prefix + "LabelValue"]) if shared else index + 1
            layer = voxels[..., int(notes.get(prefix + "Layer", 0 if shared else index))]
        except (ValueError, IndexError) as error:
            raise file.error(f"is damaged: segment {index} has no valid layer or label") from error
        low, high = (number - 0.5, number + 0.5) if shared else (0.5, np.inf)
        name = notes.get(prefix + "Name") or notes.get(prefix + "ID") or str(number)
        region = partial(_region, header, layer, low, high, everywhere)
        structures.append(Structure(name, number, region))
    return structures


def _scaled(header: Header, values: NDArray[Any]) -> NDArray[Any]:
    """Apply the header's slope and intercept to stored values."""
    slope, intercept = header.scale
    return values if (slope, intercept) == (1, 0) else values * slope + intercept


def _region(
    header: Header, voxels: NDArray[Any], low: float, high: float, ks: range, _: Grid | None
) -> Mask | None:
    """Make a cropped mask of the values from `low` up to `high` in the slices `ks`, or None."""
    grid = header.grid.window(np.array([0, 0, ks.start]), np.array([*voxels.shape[:2], ks.stop]))
    inside = np.empty(grid.shape, bool, order="F")
    for k in ks:
        values = _scaled(header, voxels[:, :, k])
        inside[:, :, k - ks.start] = (values >= low) & (values < high)
    return Mask(grid, inside).cropped() if inside.any() else None
