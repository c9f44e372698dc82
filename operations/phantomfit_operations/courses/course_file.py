"""Reads `course.toml`, which says what a course consists of. No other file is opened here."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from phantomfit_anatomy.alignment import METHODS, Method
from phantomfit_anatomy.case.settings import landmarks_in, sd_in, switch_in
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.toml_files import checked_table, read_toml
from phantomfit_common.errors import check_format
from phantomfit_dose.biology import MOST_FRACTIONS

NAME = "course.toml"
FORMAT = 1
OPEN = "?"
"""The value of a choice that the user has yet to make."""

ROLES = (
    "bladder",
    "rectum",
    "sigmoid",
    "bowel",
    "hr-ctv",
    "ir-ctv",
    "gtv",
    "uterus",
    "cervix",
    "bones",
)

_TOP = ("format", "folder", "reference", "source_tables", "external", "planned_fractions", "notes")
_EVIDENCE = ("use_images", "contour_sd_mm")
_SCAN = ("label", "structures", "images", "applicator", "transform", "transform_to", "align")
_DOSE = ("plan", "grid", "fractions", "delivery", "delivered", "reason")
# A label must be a valid name for a folder on any operating system.
_LABEL = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}")


class DoseEntry(NamedTuple):
    """Describes a delivered plan. Its dose is in the `grids`, or else computed from the `plan`."""

    plan: Path | None
    grids: list[Path]
    fractions: int | None
    delivery: str | None


class Applicator(NamedTuple):
    """Says where the tandem's centreline is. It is a `guess` if no name identifies that line."""

    file: Path
    structure: int | str | None
    guess: bool


class ScanLandmarks(NamedTuple):
    """Names a table of landmarks, whose target points lie in the scan with the label `to`."""

    file: Path
    sd_mm: float
    to: str


@dataclass(frozen=True)
class ScanEntry:
    """Describes one scan, as its `[[scan]]` table in the course file does.

    Attributes:
        roles: The structures that have each role, by name or number.
        transform: A rigid registration's file, or the rows of a matrix. It leads to the scan that
            is called `transform_to`.
        align: How to align it if no chain of registrations leads to the reference.
    """

    label: str
    structures: Path
    images: Path | None
    roles: dict[str, list[int | str]]
    applicator: Applicator | None
    transform: Path | list[Any] | None
    transform_to: str
    align: Method | None
    doses: list[DoseEntry]
    landmarks: ScanLandmarks | None = None


@dataclass(frozen=True)
class CourseFile:
    """Holds the content of a course file. `notes` say what was left out, and why."""

    file: InputFile
    scans: list[ScanEntry]
    reference: str
    source_tables: Path | None
    external: str | None
    planned_fractions: int | None
    notes: list[str]
    use_images: bool = False
    contour_sd_mm: float | None = None


def read_course_file(file: InputFile) -> CourseFile:
    """Read and check a course file. Raises `InputError`, also if a choice is still open."""
    document = read_toml(file, "course file")
    if isinstance(document.get("format"), int):
        check_format("the course file", document["format"], FORMAT)
    top = checked_table(file, document, "", (*_TOP, *_EVIDENCE, "scan"))
    reader = _Reader(file, file)
    reader.check_closed(top, "the course")
    if (folder := reader.text(top, "folder", "")) is not None:
        reader = _Reader(file, replace(file, path=file.beside(folder).path / NAME))
    tables = _tables(file, top.get("scan", []), "scan")
    if not tables:
        raise file.error("has no [[scan]]: `phantomfit course EXPORT` writes a course file")
    notes = [str(it) for it in _listed(top.get("notes", []))]
    scans = [reader.scan(table, number, notes) for number, table in enumerate(tables, 1)]
    labels = [scan.label for scan in scans]
    if len(set(map(str.casefold, labels))) < len(labels):
        raise file.error("two scans have the same label")
    reference = reader.text(top, "reference", "") or labels[-1]
    scans = [replace(it, transform_to=it.transform_to or reference) for it in scans]
    paired = [scan.landmarks.to for scan in scans if scan.landmarks]
    for label in (reference, *(scan.transform_to for scan in scans), *paired):
        if label not in labels:
            raise file.error(f"no scan is called {label!r}: choose from {', '.join(labels)}")
    written_tables = reader.text(top, "source_tables", "")
    return CourseFile(
        file,
        scans,
        reference,
        file.beside(written_tables).path if written_tables else None,
        None if top.get("external") is None else str(top["external"]),
        reader.whole_number(top, "planned_fractions", ""),
        notes,
        switch_in(file, top.get("use_images", False), "use_images"),
        sd_in(file, top.get("contour_sd_mm"), "contour_sd_mm"),
    )


class _Reader(NamedTuple):
    """Reads and checks the values in a course file's tables.

    Paths are relative to the folder of `anchor`. In the methods, `where` starts an error's message.
    """

    file: InputFile
    anchor: InputFile

    def scan(self, value: Any, number: int, notes: list[str]) -> ScanEntry:
        """Read one `[[scan]]` table. Each dose that was not delivered is added to `notes`."""
        keys = {role.replace("-", "_"): role for role in ROLES}
        table = checked_table(self.file, value, "scan", (*_SCAN, *keys, "landmarks", "dose"))
        label = self.text(table, "label", f"scan {number}: ") or ""
        if not _LABEL.fullmatch(label):
            raise self.file.error(
                f"scan {number} needs a label of letters A to Z, digits and hyphens"
            )
        where, doses = f"{label}: ", []
        for entry in _tables(self.file, table.get("dose", []), "scan.dose"):
            own = checked_table(self.file, entry, "scan.dose", _DOSE)
            if own.get("delivered") is False:
                what = own.get("reason") or "a plan that is marked as not delivered"
                notes.append(f"Left out, on {label}: {what}.")
            else:
                doses.append(self.dose(own, label))
        self.check_closed(table, label)
        if (structures := self.path(table, "structures", where)) is None:
            raise self.file.error(f"{where}structures is missing")
        align = (self.text(table, "align", where) or "auto").lower()
        if align not in (*METHODS, "auto"):
            raise self.file.error(f"{where}align must be auto, {', '.join(METHODS)}, not {align!r}")
        return ScanEntry(
            label,
            structures,
            self.path(table, "images", where),
            {
                role: [self.structure(it, f"{where}{key}") for it in _listed(table[key])]
                for key, role in keys.items()
                if table.get(key, []) != []
            },
            self.applicator(table.get("applicator"), where),
            self.transform(table, where),
            self.text(table, "transform_to", where) or "",
            next((it for it in METHODS if it == align), None),
            doses,
            self.landmarks(table.get("landmarks"), where),
        )

    def landmarks(self, value: Any, where: str) -> ScanLandmarks | None:
        """Read a scan's landmarks.

        They must name their other scan, so that they keep their meaning if the reference changes.
        """
        if value is None:
            return None
        written = {"file": value} if isinstance(value, str) else value
        table = checked_table(self.file, written, "landmarks", ("file", "sd_mm", "to"))
        if (to := self.text(table, "to", f"{where}landmarks.")) is None:
            raise self.file.error(
                f'{where}write landmarks = {{ file = "pairs.csv", to = "LABEL" }}, with the label'
                " of the scan that holds the target points"
            )
        del table["to"]
        given = landmarks_in(self.file, table, f"{where}landmarks")
        assert given is not None
        return ScanLandmarks(self.anchor.beside(given.file).path, given.sd_mm, to)

    def dose(self, table: dict[str, Any], label: str) -> DoseEntry:
        where = f"{label}: "
        self.check_closed(table, f"a dose of {label}")
        if table.get("delivered", True) is not True:
            raise self.file.error(f"{where}delivered must be true or false, without quotes")
        grids = [self.path({"grid": it}, "grid", where) for it in _listed(table.get("grid", []))]
        entry = DoseEntry(
            self.path(table, "plan", where),
            [it for it in grids if it],
            self.whole_number(table, "fractions", where),
            self.text(table, "delivery", where),
        )
        if not (entry.plan or entry.grids):
            raise self.file.error(f"{where}a dose needs a plan or a grid")
        return entry

    def applicator(self, value: Any, where: str) -> Applicator | None:
        if value is None:
            return None
        written = {"file": value} if isinstance(value, str) else value
        table = checked_table(self.file, written, "applicator", ("file", "structure", "guess"))
        if (path := self.path(table, "file", f"{where}applicator.")) is None:
            raise self.file.error(f"{where}applicator.file is missing")
        structure = self.structure(table["structure"], where) if "structure" in table else None
        return Applicator(path, structure, table.get("guess") is True)

    def transform(self, table: dict[str, Any], where: str) -> Path | list[Any] | None:
        """Read a scan's rigid transform, as a file or as the rows of a matrix."""
        if isinstance(value := table.get("transform"), list):
            return value
        if str(value).lower() == "identity":
            return [[float(row == column) for column in range(4)] for row in range(4)]
        return self.path(table, "transform", where)

    def check_closed(self, table: dict[str, Any], what: str) -> None:
        """Raise `InputError` if a value in the table is still an open choice."""
        if key := next((key for key, value in table.items() if value == OPEN), None):
            raise self.file.error(
                f'{key} of {what} is still "{OPEN}": the comment above it lists the choices'
            )

    def text(self, table: dict[str, Any], key: str, where: str) -> str | None:
        if (value := table.get(key)) is not None and not (isinstance(value, str) and value.strip()):
            raise self.file.error(f"{where}{key} must be a text in quotes")
        return value and value.strip()

    def path(self, table: dict[str, Any], key: str, where: str) -> Path | None:
        written = self.text(table, key, where)
        return None if written is None else self.anchor.beside(written).path

    def whole_number(self, table: dict[str, Any], key: str, where: str) -> int | None:
        if (value := table.get(key)) is None:
            return None
        if not re.fullmatch(r"\s*[0-9]{1,3}(\.0*)?\s*", str(value)) or not (
            1 <= float(value) <= MOST_FRACTIONS
        ):
            raise self.file.error(f"{where}{key} must be a whole number from 1 to {MOST_FRACTIONS}")
        return int(float(value))

    def structure(self, value: Any, where: str) -> int | str:
        if type(value) is int or (isinstance(value, str) and value.strip()):
            return value
        raise self.file.error(f"{where} must be a structure's name or number, not {value!r}")


def _tables(file: InputFile, value: Any, name: str) -> list[Any]:
    """Give the tables of a `[[name]]` section as a list. Raises `InputError` for other values."""
    if not all(isinstance(it, dict) for it in _listed(value)):
        raise file.error(f"each {name} must be a section, [[{name}]]")
    return _listed(value)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
