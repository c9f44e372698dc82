"""Finds the case in an upload: its case file, or else the two scans of an export."""

from collections.abc import Sequence
from pathlib import Path

from phantomfit_anatomy.case.draft import draft_case
from phantomfit_anatomy.case.export import sort_export
from phantomfit_anatomy.readers.dicom.folders import DicomFiles
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_common.errors import InputError
from phantomfit_operations.aligning import aligned_draft

_ADVICE = "Upload a case file with the export, or let the course's draft sort it"


def case_file_for(given: Path, home: Path, warnings: list[str] | None = None) -> Path:
    """Find the case file that a path is or holds. For an export, draft one in `home`.

    There is no user to ask, so an export that leaves anything unclear raises `InputError`. What was
    assumed is added to `warnings`.
    """
    place = InputFile.at(given)
    if not place.path.is_dir() and place.path.suffix.lower() != ".zip":
        return given
    if place.path.is_dir() and (found := _case_file_in(place)):
        return found
    if place.path.is_dir() and not DicomFiles(place.descendants()).starts:
        raise InputError("the zip holds no case.toml, and no export of a planning system")
    return _drafted(place.path, home, [] if warnings is None else warnings)


def _case_file_in(folder: InputFile) -> Path | None:
    """Find the least deeply nested case.toml, or else any other TOML file but course.toml."""
    files = [it.path for it in folder.descendants()]
    found = [it for it in files if it.suffix.lower() == ".toml" and it.stem.lower() != "course"]
    found = [it for it in found if it.stem.lower() == "case"] or found
    if not found:
        return None
    depth = min(len(path.parts) for path in found)
    first, *others = sorted(path for path in found if len(path.parts) == depth)
    if others:
        names = " and ".join(str(path.relative_to(folder.path)) for path in (first, others[0]))
        raise InputError(f"the zip holds several case files, such as {names}: upload one case")
    return first


def _drafted(export: Path, home: Path, warnings: list[str]) -> Path:
    """Write a case file for an export into `home`, and align its scans if nothing else does."""

    def refuse(what: str, candidates: Sequence[str]) -> None:
        raise InputError(f"in this export, {what} could be {' or '.join(candidates)}. {_ADVICE}")

    home.mkdir(parents=True, exist_ok=True)
    source, target, applicator, transform, images, source_plan, _ = sort_export(
        [export], home, refuse, warnings
    )
    draft = draft_case(
        home, source, target, applicator or target, transform, lambda _: [], images, source_plan
    )
    if unclear := [it for it in draft.open_keys if it != "source.transform"]:
        raise InputError(f"no name in this export says what is {', '.join(unclear)}. {_ADVICE}")
    (path := home / "case.toml").write_text(draft.text, encoding="utf-8")
    if draft.open_keys:
        aligned = aligned_draft(draft, path, home / "alignment.png", None)
        path.write_text(aligned.text, encoding="utf-8")
        warnings.append("the export has no registration, so phantomfit aligned the scans itself")
    return path
