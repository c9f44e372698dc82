"""What a reader finds in a file: named structures, each a region or an open line."""

import difflib
import math
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from phantomfit_anatomy.grid import Array, Grid, Mask
from phantomfit_anatomy.readers.files import InputFile

MAX_VOXELS = 2**28
MM_PER_UNIT = {"um": 0.001, "mm": 1.0, "cm": 10.0, "m": 1000.0, "in": 25.4}
RAS_TO_LPS = np.array([-1.0, -1.0, 1.0])


@dataclass(frozen=True)
class ScanIdentity:
    """A scan's identity in DICOM: its frame of reference, and its series' and images' UIDs."""

    frame: str | None = None
    uids: frozenset[str] = frozenset()

    def matches(self, other: "ScanIdentity") -> bool:
        """Say whether both have an image or a series in common, or lie in one frame."""
        return bool(self.uids & other.uids) or (
            self.frame is not None and self.frame == other.frame
        )


@dataclass(frozen=True, eq=False)
class Structure:
    """A region, or a `line` (n, 3), in the DICOM frame of reference `frame` if that is known.

    `region(lattice)` makes the cropped mask, or None if it is empty. Contours and surfaces are
    drawn on the lattice of the given grid where they can be; voxels stay on their own.
    `volume_cc` measures those two more finely than a mask does.

    `name` and `number` are what the user's program shows. The structure also answers to `aliases`,
    and to the `stored_number` that its file counts it by. A `loose` line only strings separate
    points together. `interpreted_type` is DICOM's word for what it is, such as CTV or ORGAN.
    `is_surface` says that it is made of triangles, which can be drawn on a lattice at any angle.
    """

    name: str
    number: int | None = None
    region: Callable[[Grid | None], Mask | None] = lambda _: None
    line: Array | None = None
    volume_cc: Callable[[], float] | None = None
    frame: str | None = None
    aliases: Sequence[str] = ()
    stored_number: int | None = None
    loose: bool = False
    interpreted_type: str = ""
    is_surface: bool = False

    @property
    def is_channel(self) -> bool:
        """Whether the file marks it as the channel of a radioactive source."""
        return self.interpreted_type == "BRACHY_CHANNEL"

    @property
    def title(self) -> str:
        """The name for messages, with the number and length that tell it from others."""
        facts = [f"number {self.number}"] * (
            self.number is not None and str(self.number) != self.name
        )
        if self.line is not None and not self.loose:
            facts.append(f"{_length_mm(self.line):.0f} mm")
        return f"{self.name!r} ({', '.join(facts)})" if facts else repr(self.name)


@dataclass(frozen=True, eq=False)
class Contents:
    """The structures of one file.

    `grid` is the image that they were drawn on, if known; `whole_scan` says that it is the scan's
    field of view, not a box round the structures. `drawn_on` holds the DICOM UIDs of that image's
    series and slices. `wholes` are the objects that were split into several of the structures,
    and `whole` is the one that all of them came from, if there is one. `patient` is a DICOM
    file's patient ID, which is only compared with other files' and is never stored or shown.
    """

    file: InputFile
    structures: Sequence[Structure]
    grid: Grid | None = None
    whole_scan: bool = False
    drawn_on: frozenset[str] = frozenset()
    wholes: Sequence[Structure] = ()
    whole: Structure | None = None
    patient: str | None = field(default=None, repr=False)

    @property
    def scan(self) -> ScanIdentity:
        """The identity of the scan that the structures were drawn on."""
        return ScanIdentity(
            next((s.frame for s in self.structures if s.frame), None), self.drawn_on
        )

    def find(self, wanted: int | str) -> Structure:
        """Find the structure with this number or name. Letter case counts only to break a tie."""
        text = str(wanted).strip()
        by_name = [s for s in self.structures if s.name == text] or [
            s for s in self.structures if _folded(s.name) == _folded(text)
        ]
        by_number = [s for s in self.structures if s.number is not None and str(s.number) == text]
        by_alias = [s for s in self.structures if _folded(text) in map(_folded, s.aliases)]
        by_stored = [
            s
            for s in self.structures
            if str(s.stored_number) == text and s.stored_number is not None
        ]
        whole = [s for s in self.wholes if _folded(s.name) == _folded(text)]
        first = (
            (by_number, by_name, by_alias)
            if isinstance(wanted, int)
            else (by_name, by_alias, by_number)
        )
        found = next(filter(None, (*first, by_stored, whole)), [])
        what = f"label {wanted}" if isinstance(wanted, int) else f"structure {wanted!r}"
        if len(found) == 1:
            alike = [*by_number, *by_name, *by_stored] if isinstance(wanted, int) else []
            alike += [
                s for s in self.structures if by_alias and _folded(text) == f"channel {s.number}"
            ]
            if rivals := [s for s in alike if s is not found[0]]:
                self.file.warn(
                    f"{wanted} is ambiguous, and is taken as {found[0].title}, not as"
                    f" {rivals[0].title}: its name in quotes leaves no doubt"
                )
            return found[0]
        if found:
            choices = ", ".join(s.title for s in found[:20])
            raise self.file.error(f"{what} could be any of {choices}: choose by name or number")
        names = {s.name.casefold(): s.name for s in self.structures}
        nearest = difflib.get_close_matches(text.casefold(), names, n=1)
        if nearest and not text.isdecimal():
            raise self.file.error(f"has no {what}: did you mean {names[nearest[0]]!r}?")
        raise self.file.error(f"has no {what}; {self.listing()}")

    def listing(self) -> str:
        """Return a clause for messages that says which structures the file holds."""
        names = [structure.name for structure in self.structures]
        if not names:
            return "it is empty"
        return f"it holds {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}"


def _folded(name: str) -> str:
    """Normalize a name for comparison, ignoring letter case and how accents are encoded.

    macOS stores an accent apart from its letter, where a keyboard gives them as one character.
    """
    return unicodedata.normalize("NFKC", name).strip().casefold()


def check_size(file: InputFile, shape: Sequence[int]) -> None:
    """Refuse a grid that has too many voxels, before memory is spent on it."""
    if math.prod(shape) > MAX_VOXELS:
        size = " × ".join(map(str, shape))
        raise file.error(f"needs {size} voxels, more than the limit of {MAX_VOXELS:,}")


class Description(NamedTuple):
    """A summary of a structure for showing to the user: its name, number, kind and size."""

    name: str
    number: int | None
    kind: Literal["region", "line", "point", "empty"]
    volume_cc: float = 0.0
    length_mm: float | None = None
    interpreted_type: str = ""

    @property
    def size_text(self) -> str:
        return f"{self.length_mm:.1f} mm" if self.length_mm else f"{self.volume_cc:.1f} cc"


def describe(structure: Structure) -> Description:
    """Classify a structure as a region, a line, a point or empty, and measure it."""
    name, number = structure.name, structure.number
    if structure.volume_cc:
        volume = structure.volume_cc()
    else:
        volume = mask.volume_cc if (mask := structure.region(None)) else 0.0
    if volume:
        rounded = float(f"{volume:.6g}")
        return Description(name, number, "region", rounded, None, structure.interpreted_type)
    if structure.line is None:
        return Description(name, number, "empty")
    length = round(_length_mm(structure.line), 2)
    kind: Literal["line", "point"] = "line" if length and not structure.loose else "point"
    return Description(name, number, kind, length_mm=length)


def _length_mm(line: Array) -> float:
    return float(np.linalg.norm(np.diff(line, axis=0), axis=1).sum())


def check_points(file: InputFile, points: Array) -> Array:
    """Return the points (n, 3), after checking that they can be millimetres in a scanner."""
    if not (np.abs(points) < 1e5).all():
        raise file.error("holds a coordinate that is not a sensible number of millimetres")
    return points
