"""What a folder of DICOM files holds, sorted by UIDs and not by the files' names."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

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
_NO_SLICES = ("LOCALIZER", "SCREEN SAVE", "SCREENSHOT")
_OF_ALL_FRAMES = ("Rows", "Columns", "PixelSpacing", "RescaleSlope", "RescaleIntercept")
_FUNCTIONAL_GROUPS = (
    "PixelMeasures",
    "PlaneOrientation",
    "PlanePosition",
    "PixelValueTransformation",
)
# The size limit for an enhanced (multi-frame) image. Nearly all of it is pixels, which are not read
# here.
_MOST_ENHANCED_BYTES = 2**31

_Layout = tuple[float, ...]


class Slice(NamedTuple):
    """One frame of an image file. `facts` holds the attributes of its geometry and scaling."""

    file: InputFile
    frame: int
    facts: Dataset


@dataclass(frozen=True, eq=False)
class Series:
    """A stack of parallel images. `left_out` counts those of another orientation or size."""

    modality: str
    scan: ScanIdentity
    slices: list[Slice]
    left_out: int

    def __str__(self) -> str:
        return f"{self.modality} of {len(self.slices)} slices"

    @property
    def files(self) -> list[InputFile]:
        return list(dict.fromkeys(it.file for it in self.slices))

    def grid(self, folder: InputFile) -> Grid:
        with parsing(folder):
            grid = series_grid(folder, [it.facts for it in self.slices])
        check_size(folder, grid.shape)
        return grid


class DicomFiles:
    """The headers of a set of DICOM files. A damaged file is left out with a warning."""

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
        """List the files that have one of these modalities."""
        return [file for file, own in self._modalities.items() if own in modalities]

    def series(self) -> list[Series]:
        """Group the images into series, leaving out localizers and screen captures."""
        grouped: dict[tuple[str, str | None], list[tuple[Slice, _Layout]]] = {}
        seen = set()
        for file, start in self.starts.items():
            if self._modalities[file] not in _NO_SCANS:
                with parsing(file):
                    key = (str(start.get("SeriesInstanceUID")), frame_of(start))
                    # An image that was exported twice counts once.
                    uid = frame_of(start, "SOPInstanceUID")
                    image = (key, uid, str(start.get("ImagePositionPatient")))
                    if uid and image in seen:
                        continue
                    seen.add(image)
                    for own in _slices(file, start):
                        grouped.setdefault(key, []).append((own, _layout(own.facts)))
        found = []
        for (_, frame), images in grouped.items():
            # A series may include the image on which it was planned, which has another orientation.
            usual = Counter(layout for _, layout in images).most_common(1)[0][0]
            stack = [own for own, layout in images if _alike(layout, usual)]
            if len(stack) > 2:
                files = list(dict.fromkeys(own.file for own in stack))
                scan = ScanIdentity(frame, self._uids(files))
                found.append(
                    Series(self._modalities[files[0]], scan, stack, len(images) - len(stack))
                )
        return found

    def _uids(self, files: list[InputFile]) -> frozenset[str]:
        found: set[str] = set()
        for file in files:
            with parsing(file):
                for keyword in ("SeriesInstanceUID", "SOPInstanceUID"):
                    found |= uids_in(self.starts[file], keyword)
        return frozenset(found)


def series_for(series: list[Series], scan: ScanIdentity) -> list[Series]:
    """Return the series that a scan's structures were drawn on, or else all in their frame."""
    near = [own for own in series if scan.frame is None or own.scan.frame in (scan.frame, None)]
    return [own for own in near if own.scan.uids & scan.uids] or near


def _slices(file: InputFile, start: Dataset) -> list[Slice]:
    """Return the slices in an image file. A localizer, screen capture or colour image has none."""
    kinds = str(start.get("ImageType") or "").upper()
    if any(kind in kinds for kind in _NO_SLICES) or int(start.get("SamplesPerPixel") or 1) != 1:
        return []
    if "ImagePositionPatient" in start:
        slices = [Slice(file, 0, start)]
    elif "NumberOfFrames" in start:
        slices = list(_enhanced_slices(file))
    else:
        return []
    geometry = ("ImagePositionPatient", "ImageOrientationPatient")
    return [it for it in slices if all(numbers(it.facts, keyword).size for keyword in geometry)]


def _enhanced_slices(file: InputFile) -> Iterator[Slice]:
    """Yield an enhanced image's slices, merging the shared and per-frame functional groups."""
    whole = open_dicom(file, pixels=False, limit=_MOST_ENHANCED_BYTES)
    shared = list(nested(whole, "SharedFunctionalGroupsSequence"))
    for number, frame in enumerate(nested(whole, "PerFrameFunctionalGroupsSequence")):
        facts = Dataset()
        for keyword in filter(whole.__contains__, _OF_ALL_FRAMES):
            facts[keyword] = whole[keyword]
        for group in (*shared, frame):
            for part in _FUNCTIONAL_GROUPS:
                for item in nested(group, f"{part}Sequence"):
                    facts.update(item)
        yield Slice(file, number, facts)


def _layout(image: Dataset) -> _Layout:
    """Return an image's rounded direction cosines, followed by its numbers of rows and columns."""
    cosines = numbers(image, "ImageOrientationPatient").round(2)
    return (*cosines.tolist(), int(image.get("Rows") or 0), int(image.get("Columns") or 0))


def _alike(first: _Layout, second: _Layout) -> bool:
    """Say whether two images have the same size and nearly the same orientation."""
    return len(first) == len(second) and all(
        abs(a - b) < 0.02 for a, b in zip(first, second, strict=True)
    )
