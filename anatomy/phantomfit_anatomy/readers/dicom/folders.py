"""What a folder of DICOM files holds, sorted by UIDs and not by the files' names."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from pydicom.dataset import Dataset

from phantomfit_anatomy.grid import Grid
from phantomfit_anatomy.readers.dicom import is_dicom
from phantomfit_anatomy.readers.dicom.datasets import (
    frame_of,
    numbers,
    open_dicom,
    open_start,
    parsing,
    series_grid,
)
from phantomfit_anatomy.readers.dicom.references import nested, uids_in
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import ScanIdentity, check_size
from phantomfit_common.errors import InputError

_NO_SCANS = ("RTDOSE", "RTIMAGE", "RTSTRUCT", "RTPLAN", "SEG", "REG")
# Nearly all of it is pixels, which are not read.
_MOST_ENHANCED_BYTES = 2**31

_Layout = tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Series:
    """One stack of images. `slices` hold their geometry."""

    modality: str
    scan: ScanIdentity
    files: list[InputFile]
    slices: list[Dataset]

    def __str__(self) -> str:
        return f"{self.modality} of {len(self.slices)} slices"

    def grid(self, folder: InputFile) -> Grid:
        with parsing(folder):
            grid = series_grid(folder, self.slices)
        check_size(folder, grid.shape)
        return grid


class DicomFiles:
    """The start of each DICOM file. One that is damaged is left out with a warning."""

    def __init__(self, files: Iterable[InputFile]) -> None:
        self.starts: dict[InputFile, Dataset] = {}
        self._modalities: dict[InputFile, str] = {}
        for file in filter(is_dicom, files):
            try:
                with parsing(file):
                    start = open_start(file)
                    self._modalities[file] = str(start.get("Modality") or "")
                    self.starts[file] = start
            except InputError:
                file.warn("is truncated or damaged, and is left out")

    def of(self, *modalities: str) -> list[InputFile]:
        return [file for file, own in self._modalities.items() if own in modalities]

    def series(self) -> list[Series]:
        grouped: dict[tuple[str, str | None], list[tuple[InputFile, Dataset, _Layout]]] = {}
        for file, start in self.starts.items():
            if self._modalities[file] not in _NO_SCANS:
                with parsing(file):
                    key = (str(start.get("SeriesInstanceUID")), frame_of(start))
                    for own in _slices(file, start):
                        grouped.setdefault(key, []).append((file, own, _layout(own)))
        found = []
        for (_, frame), images in grouped.items():
            # A series may begin with a localiser, which lies another way.
            usual = Counter(layout for _, _, layout in images).most_common(1)[0][0]
            stack = [(file, own) for file, own, layout in images if _alike(layout, usual)]
            if len(stack) > 2:
                files = list(dict.fromkeys(file for file, _ in stack))
                scan = ScanIdentity(frame, self._uids(files))
                found.append(Series(self._modalities[files[0]], scan, files, [s for _, s in stack]))
        return found

    def _uids(self, files: list[InputFile]) -> frozenset[str]:
        found: set[str] = set()
        for file in files:
            with parsing(file):
                for keyword in ("SeriesInstanceUID", "SOPInstanceUID"):
                    found |= uids_in(self.starts[file], keyword)
        return frozenset(found)


def series_for(series: list[Series], scan: ScanIdentity) -> list[Series]:
    """The series that a scan's structures were drawn on, or else all in their frame."""
    near = [own for own in series if scan.frame is None or own.scan.frame in (scan.frame, None)]
    return [own for own in near if own.scan.uids & scan.uids] or near


def _slices(file: InputFile, start: Dataset) -> list[Dataset]:
    if "ImagePositionPatient" in start:
        return [start]
    if "NumberOfFrames" not in start:
        return []
    # An enhanced image keeps each frame's geometry in sequences, some shared and some its own.
    whole = open_dicom(file, pixels=False, limit=_MOST_ENHANCED_BYTES)
    shared, slices = list(nested(whole, "SharedFunctionalGroupsSequence")), []
    for frame in nested(whole, "PerFrameFunctionalGroupsSequence"):
        facts = Dataset()
        facts.Rows, facts.Columns = whole.Rows, whole.Columns
        for group in (*shared, frame):
            for part in ("PixelMeasures", "PlaneOrientation", "PlanePosition"):
                for item in nested(group, f"{part}Sequence"):
                    facts.update(item)
        slices += [facts] if "ImagePositionPatient" in facts else []
    return slices


def _layout(image: Dataset) -> _Layout:
    cosines = numbers(image, "ImageOrientationPatient").round(2)
    return (*cosines.tolist(), int(image.get("Rows") or 0), int(image.get("Columns") or 0))


def _alike(first: _Layout, second: _Layout) -> bool:
    return len(first) == len(second) and all(
        abs(a - b) < 0.02 for a, b in zip(first, second, strict=True)
    )
