"""What a reader finds in a file: named structures, each a region or an open line."""

import difflib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from phantom.grid import Array, Grid, Mask
from phantom.readers.files import InputFile

MAX_VOXELS = 2**28


@dataclass(frozen=True, eq=False)
class Structure:
    """`region` makes the mask on demand (None if it is empty); `line` (n, 3) is a centreline."""

    name: str
    number: int | None = None
    region: Callable[[], Mask | None] = lambda: None
    line: Array | None = None


@dataclass(frozen=True, eq=False)
class Contents:
    """The structures of one file.

    `grid` is the image that they were drawn on, if known; `whole_scan` says that it is the scan's
    field of view, not a box round the structures. `frame` is a DICOM frame of reference.
    """

    file: InputFile
    structures: Sequence[Structure]
    grid: Grid | None = None
    whole_scan: bool = False
    frame: str | None = None

    def find(self, wanted: int | str) -> Structure:
        """The structure with this number or name; letter case counts only to break a tie."""
        text = str(wanted).strip()
        by_name = [s for s in self.structures if s.name == text] or [
            s for s in self.structures if s.name.strip().casefold() == text.casefold()
        ]
        by_number = [s for s in self.structures if s.number is not None and str(s.number) == text]
        found = (by_number or by_name) if isinstance(wanted, int) else (by_name or by_number)
        if len(found) == 1:
            return found[0]
        what = f"label {wanted}" if isinstance(wanted, int) else f"structure {wanted!r}"
        if found:
            choices = ", ".join(f"{s.name!r} (number {s.number})" for s in found)
            raise self.file.error(f"{what} could be any of {choices}: choose by name or number")
        names = {s.name.casefold(): s.name for s in self.structures}
        nearest = difflib.get_close_matches(text.casefold(), names, n=1)
        if nearest and not text.isdecimal():
            raise self.file.error(f"has no {what}: did you mean {names[nearest[0]]!r}?")
        raise self.file.error(f"has no {what}; {self.listing()}")

    def listing(self) -> str:
        """A clause for messages that says what the file does hold."""
        names = [structure.name for structure in self.structures]
        if not names:
            return "it is empty"
        return f"it holds {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}"


def check_size(file: InputFile, shape: Sequence[int]) -> None:
    """Refuses a grid before memory is spent on it."""
    if math.prod(shape) > MAX_VOXELS:
        size = " × ".join(map(str, shape))
        raise file.error(f"needs {size} voxels, more than the limit of {MAX_VOXELS:,}")


class Description(NamedTuple):
    name: str
    number: int | None
    kind: Literal["region", "line", "point", "empty"]
    volume_cc: float = 0.0
    length_mm: float | None = None


def describe(structure: Structure) -> Description:
    name, number = structure.name, structure.number
    if (mask := structure.region()) is not None:
        return Description(name, number, "region", round(mask.volume_cc, 4))
    if structure.line is None:
        return Description(name, number, "empty")
    length = round(length_mm(structure.line), 2)
    return Description(name, number, "line" if length else "point", length_mm=length)


def length_mm(line: Array) -> float:
    return float(np.linalg.norm(np.diff(line, axis=0), axis=1).sum())
