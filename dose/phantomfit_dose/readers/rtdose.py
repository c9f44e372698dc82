"""Reads a DICOM RTDOSE (PS3.3, C.8.8.3). Its stored histograms are not used: some are wrong."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pydicom.dataset import Dataset
from scipy.ndimage import map_coordinates

from phantomfit_anatomy.grid import Array, Grid, Indices
from phantomfit_anatomy.readers.dicom.codecs import pixel_array
from phantomfit_anatomy.readers.dicom.datasets import code, numbers, plane_axes
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import check_points, check_size

_MOST_HOT_POINTS = 20_000
_PEAK_MM = 6.0
# The highest single fractions in use, of 19 Gy to a prostate, give this dose to less than 30 cc.
_IMPLANT_CC, _MOST_HDR_GY = 30.0, 35.0
_SAME_HEIGHT_MM = 0.5


@dataclass(frozen=True, eq=False)
class DoseGrid:
    """A grid of doses in Gy, whose planes may be unevenly spaced.

    `gy` is indexed [i, j, k]. The third axis of `grid` is a unit vector, and plane k lies
    `heights[k]` mm along it.
    """

    grid: Grid
    heights: Array
    gy: NDArray[np.float32]

    def at(self, points: Array) -> Array:
        """Interpolate the dose (p,) in Gy linearly at `points` (p, 3). It is NaN off the grid."""
        indices = self.grid.to_index(points)
        below, above = np.diff(self.heights)[[0, -1]]
        heights = np.r_[self.heights[0] - below, self.heights, self.heights[-1] + above]
        indices[:, 2] = np.interp(indices[:, 2], heights, np.arange(-1, len(heights) - 1))
        within = ((indices >= -0.5) & (indices <= np.array(self.gy.shape) - 0.5)).all(axis=1)
        gy = np.full(len(points), np.nan)
        gy[within] = map_coordinates(self.gy, indices[within].T, order=1, mode="nearest")
        return gy

    def hottest(self) -> Array:
        """Return the centres (n, 3) of the voxels with at least half of the greatest dose.

        If there are very many, they are thinned evenly.
        """
        indices = np.argwhere(self.gy >= self.gy.max() / 2)
        return self._centres(indices[:: 1 + len(indices) // _MOST_HOT_POINTS])

    def is_steep(self) -> bool:
        """Tell whether the dose peaks as it does round a source, and as no external beam can.

        Either the dose halves within a few millimetres of its maximum, or the maximum has been
        clipped flat. In both cases it also goes on falling outwards, and does not end at a field's
        edge.
        """
        top = float(self.gy.max())
        peak, quarter = (np.count_nonzero(self.gy >= share * top) for share in (0.9, 0.25))
        if quarter < 4 * peak and peak * self._voxel_cc > 1:
            return False
        highest = np.argwhere(self.gy == self.gy.max())
        if len(highest) > peak / 2 and len(highest) > 4:
            return bool(peak * self._voxel_cc < _IMPLANT_CC)
        steps = _PEAK_MM * np.vstack([np.eye(3), -np.eye(3)])
        around = self.at(self._centres(highest[:1]) + steps)
        return bool(np.count_nonzero(around < top / 2) >= 3)

    def exceeds_one_fraction(self) -> bool:
        """Tell whether so much tissue gets so high a dose that it cannot be one HDR fraction."""
        return bool(np.count_nonzero(self.gy > _MOST_HDR_GY) * self._voxel_cc > _IMPLANT_CC)

    @property
    def _voxel_cc(self) -> float:
        return self.grid.voxel_mm3 * float(np.diff(self.heights).mean()) / 1000

    def _centres(self, indices: Indices) -> Array:
        return self.grid.to_world(np.column_stack([indices[:, :2], self.heights[indices[:, 2]]]))


def read_grid(file: InputFile, dataset: Dataset) -> DoseGrid:
    """Read an RTDOSE's grid of physical dose in Gy. Call within `parsing`."""
    if "PixelData" not in dataset:
        raise file.error("holds no dose grid: export it with one")
    if (units := code(dataset, "DoseUnits")) != "GY":
        raise file.error(f"its dose is in {units.lower() or 'unstated'} units: export it in Gy")
    if (kind := code(dataset, "DoseType")) not in ("PHYSICAL", ""):
        raise file.error(f"its dose is of the type {kind}: export the physical dose")
    frames = int(dataset.get("NumberOfFrames") or 1)
    shape = (int(dataset.Columns), int(dataset.Rows), frames)
    check_size(file, shape)
    offsets = numbers(dataset, "GridFrameOffsetVector")
    if frames < 2:
        raise file.error("holds one plane of dose, where a volume is needed")
    if len(offsets) != frames or not (np.diff(np.sort(offsets)) > 0).all():
        raise file.error("does not say where each of its planes lies")
    if not 0 < (scaling := float(numbers(dataset, "DoseGridScaling").sum())) < np.inf:
        raise file.error("has no factor that turns its values into Gy")
    origin = check_points(file, numbers(dataset, "ImagePositionPatient").reshape(3))
    grid = Grid(origin, plane_axes(dataset, dataset), shape)
    heights = _heights(file, grid, offsets)
    order = np.argsort(heights)
    stored = pixel_array(file, dataset).reshape(shape[::-1])
    gy = stored[order].T.astype(np.float32) * np.float32(scaling)
    if not gy.max() > 0:
        raise file.error("its dose is zero everywhere")
    return DoseGrid(grid, heights[order], gy)


def _heights(file: InputFile, grid: Grid, offsets: Array) -> Array:
    """Find each plane's distance in mm from the first, along their normal (PS3.3, C.8.8.3.2).

    Offsets either start at 0 and are such distances, or are the patient's z. The standard allows
    the second only where the normal is +z, and elsewhere nothing says which way they run.
    """
    is_head_first = grid.axes[2, 2] > 0.9999
    is_absolute = abs(offsets[0] - grid.origin[2]) < _SAME_HEIGHT_MM
    if abs(offsets[0]) < _SAME_HEIGHT_MM or (is_head_first and is_absolute):
        return np.asarray(offsets - offsets[0])
    if is_absolute and grid.axes[2, 2] < -0.9999:
        file.warn(
            "its plane offsets are taken as the patient's z, though DICOM allows that only for a"
            " grid that lies head first and supine"
        )
        return np.asarray(offsets[0] - offsets)
    raise file.error(
        "its plane offsets (GridFrameOffsetVector) start neither at 0 nor at its first axial"
        " plane's z, so the planes cannot be placed: export it with relative offsets"
    )


def differences(dataset: Dataset) -> list[tuple[int, list[int]]]:
    """List the file's histograms that are of one structure minus others.

    Each is given as the ROI number of the included structure, and those of the excluded ones.
    """
    found = []
    for histogram in dataset.get("DVHSequence") or []:
        parts: dict[str, list[int]] = {"INCLUDED": [], "EXCLUDED": []}
        for item in histogram.get("DVHReferencedROISequence") or []:
            own = parts.get(code(item, "DVHROIContributionType"), [])
            own.append(int(item.ReferencedROINumber))
        if len(parts["INCLUDED"]) == 1 and parts["EXCLUDED"]:
            found.append((parts["INCLUDED"][0], parts["EXCLUDED"]))
    return found
