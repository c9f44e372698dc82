"""Finds or drafts a course file. A new draft never replaces the user's corrections."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomlkit

from phantomfit_anatomy.case.draft import toml_value
from phantomfit_anatomy.case.export_contents import is_zip, unpacked
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.toml_files import read_toml
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_common.output_folders import write_files
from phantomfit_common.paths import written_path
from phantomfit_dose.tissues import Tissues
from phantomfit_operations.courses.course_file import (
    FORMAT,
    NAME,
    OPEN,
    CourseFile,
    read_course_file,
)
from phantomfit_operations.courses.drafting import Draft, draft_course

# This file has digests of the last draft, which reveal the user's edits and a changed export.
_RECEIPT = ".course-draft.json"
_NEW_DRAFT = "course-new.toml"
_HEADING = (
    "# This is what phantomfit found. Correct it, and run `phantomfit course course.toml`.",
    "# Files are named from `folder`. A scan without a `transform` is aligned by phantomfit: on",
    '# its bones, or else its images, its applicator or its organs. `align = "images"` chooses.',
)


class OpenChoices(InputError):
    """An export leaves something unclear. `summary` says what, with no advice."""

    summary = ""


def course_file_below(given: Path) -> Path | None:
    """Find the course file that a path is or holds, or else the only one in its subfolders."""
    if own := course_file_in(given):
        return own
    below = sorted(given.glob(f"*/{NAME}"))
    return below[0] if len(below) == 1 else None


def course_tables(path: Path, folder: Path) -> dict[str, Any]:
    """Read a course file's tables, and make the paths in them relative to `folder`."""
    file = InputFile.at(path)
    document = {key.lower(): value for key, value in read_toml(file, "course file").items()}
    top = {"folder": relative_name(file.beside(str(document.pop("folder", "."))).path, folder)}
    if "source_tables" in document:
        tables = file.beside(str(document.pop("source_tables")))
        top["source_tables"] = relative_name(tables.path, folder)
    return top | document


def course_file_in(given: Path) -> Path | None:
    """Give the course file that a path is or directly holds, or None if the path is an export."""
    place = InputFile.at(given)
    if place.path.is_dir():
        return given / NAME if (given / NAME).is_file() else None
    return None if is_zip(place) else given


def course_for(
    given: Path, out: Path, tissues: Tissues, settings: Mapping[str, object], *, same_patient: bool
) -> tuple[CourseFile, list[str]]:
    """Read a course file, or draft one from an export into `out`. Returns it with its warnings.

    `settings` go to the top of a draft. Raises `InputError` if the draft leaves a choice open.
    """
    if path := course_file_in(given):
        if tissues.roles:
            raise InputError(f"{argument('role')} is for an export: correct {path} instead")
        course = read_course_file(InputFile.at(path))
        if path.resolve() != (out / NAME).resolve() and not _is_corrected(out):
            _write(out, tomlkit.dumps(course_tables(path, out)), "")
        return course, []
    root = unpacked(InputFile.at(given), out / "unpacked")
    draft = draft_course(root, out, tissues, same_patient=same_patient)
    text, found = _text(draft, root.path, out, settings), _digest("\n".join(draft.lines))
    if not _is_corrected(out):
        _write(out, text, found)
        if draft.questions:
            listed = " ".join(f"({n}) {it}." for n, it in enumerate(draft.questions, 1))
            summary = f"the export leaves this unclear: {listed}"
            advice = f'Replace each "{OPEN}" in {out / NAME}, and run the same again'
            (error := OpenChoices(f"{summary} {advice}")).summary = summary
            raise error
    elif _receipt(out).get("found") != found:
        write_files(out, {_NEW_DRAFT: text.encode()})
        raise InputError(
            f"{out / NAME} has your corrections, and the export holds other scans or plans by now."
            f" Copy what is new from {out / _NEW_DRAFT} into it, and run the course from that file"
        )
    return read_course_file(InputFile.at(out / NAME)), [
        it for it in root.warnings if "left out" in it
    ]


def _text(draft: Draft, root: Path, out: Path, settings: Mapping[str, object]) -> str:
    """Write out a draft as the text of a course file in `out`."""
    top = {"format": FORMAT, "folder": root, "reference": draft.reference}
    top |= {key: value for key, value in settings.items() if value is not None}
    lines = [
        f"{key} = {toml_value(relative_name(value, out) if isinstance(value, Path) else value)}"
        for key, value in top.items()
    ]
    if draft.notes:
        lines += ["notes = [", *(f"    {toml_value(note)}," for note in draft.notes), "]"]
    return "\n".join([*_HEADING, *lines, *draft.lines, ""])


def relative_name(path: Path, folder: Path) -> str:
    """Write a path as a course file in `folder` names it."""
    return written_path(path.resolve(), folder.resolve())


def _write(out: Path, text: str, found: str) -> None:
    """Write the course file, and a receipt with its digest and `found`, that of its scans."""
    receipt = json.dumps({"text": _digest(text), "found": found})
    write_files(out, {NAME: text.encode(), _RECEIPT: receipt.encode()})


def _is_corrected(out: Path) -> bool:
    """Tell whether `out` holds a course file that differs from the one last written there."""
    path = out / NAME
    return (
        path.is_file()
        and _receipt(out).get("text") != hashlib.sha256(path.read_bytes()).hexdigest()
    )


def _receipt(out: Path) -> dict[str, str]:
    """Read the digests of the last draft that was written to `out`, if there are any."""
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((out / _RECEIPT).read_bytes()))
    return {}


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
