"""The names and numbers in ITK's transform files: text, MATLAB's level 4, and HDF5.

`sitk.ReadTransform` does not count the numbers: where some are missing it returns a wrong transform
or corrupts memory. Nor does it know 3D Slicer's inverse transforms.
"""

import re
import struct
from typing import Any, NamedTuple

import numpy as np

from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.registrations.registration import (
    MAX_BYTES,
    MAX_STEPS,
    MAX_TEXT_BYTES,
)
from phantomfit_common.errors import InputError

_HDF5 = b"\x89HDF\r\n\x1a\n"
# The first number of a matrix's header gives its byte order and precision.
_MATLAB_TYPES = {
    struct.pack(f"{order}i", 1000 * (order == ">") + code): order + precision
    for order in "<>"
    for code, precision in ((0, "f8"), (10, "f4"))
}


class Entry(NamedTuple):
    """One transform. `name` is its class, as in `AffineTransform_double_3_3`."""

    name: str
    parameters: Array
    fixed: Array


def is_itk(file: InputFile) -> bool:
    """Say whether a file may be an ITK transform: its text format, MATLAB or HDF5."""
    start = file.head(64)
    if start.startswith((_HDF5, b"MATLAB ")) or _is_matlab(start):
        return True
    return bool(re.search(r"(?im)^[ \t]*(#Insight Transform|Transform *:)", file.opening()))


def read_entries(file: InputFile) -> list[Entry]:
    """Read the class names and parameters of the transforms in an ITK file of any format."""
    start = file.head(64)
    if start.startswith(b"MATLAB "):
        raise file.error("was saved by MATLAB, not by ITK: save it with -v4, or as a 4 × 4 matrix")
    read = _hdf5 if start.startswith(_HDF5) else _matlab if _is_matlab(start) else _text
    if not (entries := read(file)):
        raise file.error("is truncated: it holds no transform")
    return entries


def parse_numbers(text: str) -> Array:
    """Parse numbers separated by spaces, of which there may be millions. Raises `ValueError`."""
    pieces = re.findall(r"(?s).{1,1000000}\S*", text)
    return np.concatenate([np.empty(0), *(np.array(piece.split(), float) for piece in pieces)])


def _check_count(file: InputFile, count: int) -> None:
    """Refuse more than `MAX_STEPS` transforms, allowing one extra entry for a composite."""
    if count > MAX_STEPS + 1:
        raise file.error(f"holds more than the limit of {MAX_STEPS} transforms")


def _text(file: InputFile) -> list[Entry]:
    """Read the transforms in ITK's text format."""
    blocks = re.split(r"(?im)^[ \t]*Transform *:", file.text(MAX_TEXT_BYTES))[1:]
    _check_count(file, len(blocks))
    entries = []
    for block in blocks:
        name = "".join(block.split(maxsplit=1)[:1])
        found = re.findall(r"(?im)^[ \t]*(fixed)?parameters *:(.*)", block)
        lines = {bool(fixed): text for fixed, text in found}
        try:
            if len(found) > len(lines):
                raise ValueError("a line is given twice")
            entries.append(Entry(name, *(parse_numbers(lines.get(f, "")) for f in (False, True))))
        except ValueError as error:
            raise file.error(f"is truncated or damaged: its {name[:40]} is incomplete") from error
    return entries


def _is_matlab(start: bytes) -> bool:
    """Say whether the bytes start a MATLAB level 4 file."""
    return start[:4] in _MATLAB_TYPES and start[20:21].isalpha()


def _matlab(file: InputFile) -> list[Entry]:
    """Read the transforms in a MATLAB level 4 file.

    Each transform is two column vectors: one named after its class, and one called `fixed`.
    """
    data, at = file.whole(MAX_TEXT_BYTES), 0
    columns: list[tuple[str, Array]] = []
    try:
        while at < len(data):
            dtype = _MATLAB_TYPES[data[at : at + 4]]
            rows, across, _, length = struct.unpack_from(f"{dtype[0]}4I", data, at + 4)
            name = data[at + 20 : at + 20 + length].rstrip(b"\0").decode()
            values = np.frombuffer(data, dtype, rows * across, at + 20 + length)
            with np.errstate(invalid="ignore"):
                columns.append((name, values.astype(float)))
            at += 20 + length + values.nbytes
            _check_count(file, len(columns) // 2)
    except InputError:
        raise
    except (KeyError, ValueError, OverflowError, struct.error) as error:
        raise file.error("is truncated or damaged: its numbers cannot be read") from error
    named = [column for column in columns if column[0] != "fixed"]
    fixed = [values for name, values in columns if name == "fixed"]
    if len(named) != len(fixed):
        raise file.error("is truncated, or is a MATLAB file that holds no ITK transform")
    return [Entry(*column, own) for column, own in zip(named, fixed, strict=True)]


def _hdf5(file: InputFile) -> list[Entry]:
    """Read the transforms in an HDF5 file, within a limit on memory."""
    import h5py

    room = MAX_BYTES

    def member(group: Any, *names: str) -> Any:
        """Return the first of these members that exists, as a group or a flat array.

        Links and external storage are refused, since they could name any file on the machine.
        """
        nonlocal room
        name = next(name for name in names if name in list(group))
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise ValueError("a link")
        if isinstance(found := group[name], h5py.Group):
            return found
        # Deflate cannot shrink anything a thousandfold and more.
        if found.external or found.is_virtual or found.nbytes > 1100 * file.path.stat().st_size:
            raise ValueError("values that the file does not hold")
        if (room := room - 8 * found.size) < 0:
            raise file.error(f"needs more than the limit of {MAX_BYTES >> 20} MB")
        return np.ravel(found[()])

    entries = []
    try:
        with h5py.File(file.path, "r", locking=False) as root:
            if "TransformGroup" not in list(root):
                raise file.error("is an HDF5 file that holds no ITK transform")
            groups = member(root, "TransformGroup")
            _check_count(file, len(groups))
            for number in range(len(groups)):
                group = member(groups, str(number))
                name = member(group, "TransformType")[0].decode()
                # ITK before 4.9 misspelt the names.
                values = (
                    np.empty(0)
                    if name.startswith("Composite")
                    else member(group, f"Transform{part}", f"Tranform{part}")
                    for part in ("Parameters", "FixedParameters")
                )
                entries.append(Entry(name, *(np.asarray(own, float) for own in values)))
    except InputError:
        raise
    except Exception as error:
        # h5py turns the library's faults into errors of many kinds.
        raise file.error("is truncated or damaged: its HDF5 data cannot be read") from error
    return entries
