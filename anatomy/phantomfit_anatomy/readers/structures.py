"""What a reader finds in a file: named structures, each a region or an open line."""

import difflib
import math
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from phantomfit_anatomy.grid import Array, Grid, Mask
from phantomfit_anatomy.readers.files import InputFile

MAX_VOXELS = 2**28
MM_PER_UNIT = {"um": 0.001, "mm": 1.0, "cm": 10.0, "m": 1000.0, "in": 25.4}
RAS_TO_LPS = np.array([-1.0, -1.0, 1.0])


@dataclass(frozen=True)
class ScanIdentity:
    """What DICOM knows a scan by: its frame of reference, and its series' and images' UIDs."""

    frame: str | None = None
    uids: frozenset[str] = frozenset()

    def matches(self, other: "ScanIdentity") -> bool:
        """Whether both have an image or series in common, or lie in one frame."""
        return bool(self.uids & other.uids) or (
            self.frame is not None and self.frame == other.frame
        )


@dataclass(frozen=True, eq=False)
class Structure:
    """A region, or a `line` (n, 3), in the DICOM frame of reference `frame` if that is known.

    `region(lattice)` makes the cropped mask, or None if it is empty. Contours and surfaces are
    drawn on the lattice of the given grid where they can be; voxels stay on their own.
    `volume_cc` measures those two more finely than a mask does.
    """

    name: str
    number: int | None = None
    region: Callable[[Grid | None], Mask | None] = lambda _: None
    line: Array | None = None
    volume_cc: Callable[[], float] | None = None
    frame: str | None = None


@dataclass(frozen=True, eq=False)
class Contents:
    """The structures of one file.

    `grid` is the image that they were drawn on, if known; `whole_scan` says that it is the scan's
    field of view, not a box round the structures. `drawn_on` holds the DICOM UIDs of that image's
    series and slices.
    """

    file: InputFile
    structures: Sequence[Structure]
    grid: Grid | None = None
    whole_scan: bool = False
    drawn_on: frozenset[str] = frozenset()

    def find(self, wanted: int | str) -> Structure:
        """The structure with this number or name; letter case counts only to break a tie."""
        text = str(wanted).strip()
        by_name = [s for s in self.structures if s.name == text] or [
            s for s in self.structures if _folded(s.name) == _folded(text)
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


def _folded(name: str) -> str:
    """macOS stores an accent apart from its letter, where a keyboard gives them as one."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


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

    @property
    def size_text(self) -> str:
        return f"{self.length_mm:.1f} mm" if self.length_mm else f"{self.volume_cc:.1f} cc"


def describe(structure: Structure) -> Description:
    name, number = structure.name, structure.number
    if structure.volume_cc:
        volume = structure.volume_cc()
    else:
        volume = mask.volume_cc if (mask := structure.region(None)) else 0.0
    if volume:
        return Description(name, number, "region", float(f"{volume:.6g}"))
    if structure.line is None:
        return Description(name, number, "empty")
    length = round(float(np.linalg.norm(np.diff(structure.line, axis=0), axis=1).sum()), 2)
    return Description(name, number, "line" if length else "point", length_mm=length)


def check_points(file: InputFile, points: Array) -> Array:
    """The points (n, 3), if they can be millimetres in a scanner."""
    if not (np.abs(points) < 1e5).all():
        raise file.error("holds a coordinate that is not a sensible number of millimetres")
    return points
