"""Reads a DICOM RTDOSE (PS3.3, C.8.8.3). Its stored histograms are not used: some are wrong."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pydicom.dataset import Dataset
from pydicom.uid import ImplicitVRLittleEndian
from scipy.ndimage import map_coordinates

from phantomfit_anatomy.grid import Array, Grid
from phantomfit_anatomy.readers.dicom.datasets import numbers, plane_axes
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import check_points, check_size


@dataclass(frozen=True, eq=False)
class DoseGrid:
    """`gy` is indexed [i, j, k]. Plane k lies `heights[k]` along the grid's third axis, a unit."""

    grid: Grid
    heights: Array
    gy: NDArray[np.float32]

    def at(self, points: Array) -> Array:
        """Gy (p,) at `points` (p, 3), interpolated linearly; NaN beyond the voxels."""
        indices = self.grid.to_index(points)
        below, above = np.diff(self.heights)[[0, -1]]
        heights = np.r_[self.heights[0] - below, self.heights, self.heights[-1] + above]
        indices[:, 2] = np.interp(indices[:, 2], heights, np.arange(-1, len(heights) - 1))
        within = ((indices >= -0.5) & (indices <= np.array(self.gy.shape) - 0.5)).all(axis=1)
        gy = np.full(len(points), np.nan)
        gy[within] = map_coordinates(self.gy, indices[within].T, order=1, mode="nearest")
        return gy

    def hottest(self) -> Array:
        """Centres (n, 3) of the voxels with at least half of the greatest dose."""
        indices = np.argwhere(self.gy >= self.gy.max() / 2)
        return self.grid.to_world(np.column_stack([indices[:, :2], self.heights[indices[:, 2]]]))


def read_grid(file: InputFile, dataset: Dataset) -> DoseGrid:
    """Call within `parsing`."""
    if "PixelData" not in dataset:
        raise file.error("holds no dose grid: export it with one")
    if (units := _code(dataset, "DoseUnits")) != "GY":
        raise file.error(f"its dose is in {units.lower() or 'unstated'} units: export it in Gy")
    if (kind := _code(dataset, "DoseType")) not in ("PHYSICAL", ""):
        raise file.error(f"its dose is of the type {kind}: export the physical dose")
    if (summed := _code(dataset, "DoseSummationType")) in ("BEAM", "BEAM_SESSION", "CONTROL_POINT"):
        file.warn(f"holds the dose of one {summed.split('_')[0].lower()}, not of a whole plan")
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
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    # Offsets are either relative or the patient's z, and may run either way.
    order = np.argsort(offsets)
    gy = dataset.pixel_array.reshape(shape[::-1])[order].T.astype(np.float32) * np.float32(scaling)
    if not gy.max() > 0:
        raise file.error("its dose is zero everywhere")
    origin = check_points(file, numbers(dataset, "ImagePositionPatient").reshape(3))
    return DoseGrid(
        Grid(origin, plane_axes(dataset, dataset), shape), offsets[order] - offsets[0], gy
    )


def differences(dataset: Dataset) -> list[tuple[int, list[int]]]:
    """The structures that its histograms were counted without others, all by number."""
    found = []
    for histogram in dataset.get("DVHSequence") or []:
        parts: dict[str, list[int]] = {"INCLUDED": [], "EXCLUDED": []}
        for item in histogram.get("DVHReferencedROISequence") or []:
            own = parts.get(_code(item, "DVHROIContributionType"), [])
            own.append(int(item.ReferencedROINumber))
        if len(parts["INCLUDED"]) == 1 and parts["EXCLUDED"]:
            found.append((parts["INCLUDED"][0], parts["EXCLUDED"]))
    return found


def _code(dataset: Dataset, keyword: str) -> str:
    return str(dataset.get(keyword) or "").strip().upper()
