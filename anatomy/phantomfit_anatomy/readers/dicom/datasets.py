"""Opens DICOM files and reads their attributes. No value is ever logged."""

import io
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pydicom
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset
from pydicom.uid import DeflatedExplicitVRLittleEndian

from phantomfit_anatomy.grid import Array, Grid
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.slabs import distinct_planes, on_lattice
from phantomfit_anatomy.readers.structures import check_points
from phantomfit_common.errors import InputError

MAX_BYTES = 400 * 2**20

_UNDEFINED_LENGTH = 0xFFFFFFFF

# pydicom's complaints quote the values, which may identify the patient.
pydicom.config.settings.reading_validation_mode = pydicom.config.IGNORE
pydicom.config.logger.propagate = False
warnings.filterwarnings("ignore", module=r"pydicom\.")


class _Stream(io.BufferedReader):
    """A file stream that never asks for more bytes than the file has.

    A read reserves all the memory that it asks for, and a damaged length may ask for gigabytes.
    """

    def __init__(self, file: InputFile) -> None:
        super().__init__(io.FileIO(str(file.path)))
        self._size = file.path.stat().st_size

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(size and min(size, self._size))


@contextmanager
def parsing(file: InputFile) -> Iterator[None]:
    """Turn any error in the block into a one-line `InputError` that names the file.

    pydicom parses an attribute on first access, and raises many kinds of error.
    """
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise file.error("is truncated or damaged, or lacks a required DICOM attribute") from error


def open_dicom(file: InputFile, *, pixels: bool = True, limit: int | None = None) -> Dataset:
    """Read the whole data set, with or without a preamble. Call this within `parsing`."""
    limit = limit or MAX_BYTES
    if file.path.stat().st_size > limit:
        raise file.error(f"is larger than the limit of {limit // 2**20} MB for DICOM")
    _check_deflated(file, limit)
    with _Stream(file) as stream:
        dataset = pydicom.dcmread(stream, force=True, stop_before_pixels=not pixels)
    for element in dataset.elements():
        if isinstance(element, RawDataElement) and (
            len(element.value or b"") < element.length < _UNDEFINED_LENGTH
        ):
            raise file.error("is truncated: copy or export it again")
    return dataset


def open_start(file: InputFile) -> Dataset:
    """Read only the attributes up to group 0028, which describes the image.

    The rest of the file may be of any size. Call this within `parsing`.
    """
    _check_deflated(file, MAX_BYTES)
    with _Stream(file) as stream:
        return pydicom.filereader.read_partial(stream, lambda tag, *_: tag >> 16 > 0x28, force=True)


def _check_deflated(file: InputFile, limit: int) -> None:
    """Refuse a deflated data set that is too large, which pydicom would unpack at any size."""
    with _Stream(file) as stream:
        pydicom.filereader.read_preamble(stream, force=True)
        meta = pydicom.filereader.read_dataset(
            stream, False, True, stop_when=lambda tag, *_: tag >> 16 != 2
        )
        if meta.get("TransferSyntaxUID") != DeflatedExplicitVRLittleEndian:
            return
        inflater, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
        while piece := stream.read(2**14):
            if (size := size + len(inflater.decompress(piece))) > limit // 2:
                raise file.error(f"unpacks to more than the limit of {limit // 2**21} MB")


def numbers(dataset: Dataset, keyword: str) -> Array:
    """Parse a decimal attribute's values from its bytes, many times faster than pydicom does."""
    value = dataset.get_item(keyword).value if keyword in dataset else None
    if isinstance(value, bytes):
        text = value.strip(b" \0").replace(b",", b".")
        return np.array(text.split(b"\\") if text else [], dtype=float)
    return np.array([] if value in (None, "") else value, dtype=float).ravel()


def number(dataset: Dataset, keyword: str) -> float:
    """Return a decimal attribute's value, or 0 if it is absent or empty. Call within `parsing`."""
    value = float(numbers(dataset, keyword).sum())
    if not np.isfinite(value):
        raise ValueError(keyword)
    return value


def code(dataset: Dataset, keyword: str) -> str:
    """Return a coded attribute's value in capitals, or "" if it is absent."""
    return str(dataset.get(keyword) or "").strip().upper()


def frame_of(dataset: Dataset, keyword: str = "FrameOfReferenceUID") -> str | None:
    """Return the frame of reference's UID, or another UID named by `keyword`.

    Returns None if it is absent, or an anonymizer left a word in its place.
    """
    uid = str(dataset.get(keyword) or "").strip()
    return uid if uid[:1].isdigit() else None


def plane_axes(orientation: Dataset, measures: Dataset) -> Array:
    """Return an image's axes (3, 3), as columns.

    They are the step to the next pixel column and the step to the next row, in mm, and the unit
    normal.
    """
    across, down = numbers(orientation, "ImageOrientationPatient").reshape(2, 3)
    row_mm, column_mm = numbers(measures, "PixelSpacing")
    normal = np.cross(across, down)
    if not (abs(np.linalg.norm(normal) - 1) < 0.01 and 1e-3 < min(row_mm, column_mm) < 1e3):
        raise ValueError("impossible pixel geometry")
    return np.column_stack([across * column_mm, down * row_mm, normal / np.linalg.norm(normal)])


def series_grid(folder: InputFile, images: list[Dataset]) -> Grid:
    """Return the grid of one image series. Uneven slices give an even grid that spans them."""
    axes = plane_axes(images[0], images[0])
    positions = np.array([numbers(image, "ImagePositionPatient") for image in images])
    planes, plane_of = distinct_planes(check_points(folder, positions) @ axes[:, 2])
    if len(planes) < 2:
        raise folder.error("holds only one slice of the image series")
    extent, step = planes[-1] - planes[0], np.diff(planes).min()
    count = round(extent / step)
    if not on_lattice(planes, extent / count):
        count = int(np.ceil(extent / min(step, 1.0)))
    first, last = positions[plane_of.argmin()], positions[plane_of.argmax()]
    # Step from slice to slice, not along the normal, because a tilted gantry shears the stack.
    axes[:, 2] = (last - first) / count
    return Grid(first, axes, (int(images[0].Columns), int(images[0].Rows), count + 1))
