"""Copies case files, course files and protocols without comments, and with their paths renamed."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import tomlkit

from phantomfit_anatomy.case.settings import FROM_CT, SURROUNDINGS
from phantomfit_anatomy.deidentifying.renaming import Renaming
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.toml_files import read_toml
from phantomfit_common.errors import InputError

_SECTION = re.compile(
    r"""(?im)^\W*(\[+\W*(source|target|scan|structures|points)\b|(source|target|scan)\s*[.=])"""
)
_PATHS = {
    *("file", "images", "canal", "transform", "applicator", "landmarks"),
    *("structures", "plan", "grid"),
}
# These keys take one of a few words, or an amount with its unit.
_TERMS = {
    *("part", "align", "delivery", "external", "dose", "prescription", "use_images"),
    *("aims", "reported", "limits", "start", "least_lsi", "hot_level"),
}
_OPEN_CHOICE = "?"


def is_settings(file: InputFile) -> bool:
    """Say whether the text has a section of a case file, a course file or a protocol."""
    return bool(_SECTION.search(file.opening()))


def write_settings(file: InputFile, path: Path, renaming: Renaming) -> None:
    """Copy a TOML settings file without comments, renaming its paths and cleaning its names."""
    document = read_toml(file, "settings file")
    beside, starts = _Cleaner(file, renaming), {}
    cleaner = beside
    for key, value in document.items():
        # A course's paths are relative to its `folder`, but these two are relative to the course
        # file.
        if _plain(key) in ("folder", "source_tables") and isinstance(value, str):
            starts[key] = beside.path(value)
            if _plain(key) == "folder" and (folder := beside.found(value)):
                cleaner = _Cleaner(replace(file, path=folder.path / file.path.name), renaming)
    path.write_text(tomlkit.dumps(cleaner.table(document, "") | starts), "utf-8")


@dataclass(frozen=True)
class _Cleaner:
    """A cleaner of the keys and values in a settings file.

    `anchor` is a file in the folder that paths are relative to.
    """

    anchor: InputFile
    renaming: Renaming

    def table(self, table: dict[str, Any], section: str) -> dict[str, Any]:
        """Return a cleaned copy of a table. `section` is the table's own key."""
        pseudonyms = self.renaming.pseudonyms
        # A protocol's rules are called after their structures.
        rename = pseudonyms.text if section in ("structures", "points") else pseudonyms.term
        # Where a scan of a case has no file of its own, each organ names one.
        names_files = section in ("source", "target") and "file" not in map(_plain, table)
        return {
            rename(key): self.value(value, _plain(key), names_files) for key, value in table.items()
        }

    def value(self, value: Any, key: str, names_files: bool) -> Any:
        """Clean a key's value. With `names_files`, an organ's value is a file's path."""
        if isinstance(value, dict):
            return self.table(value, key)
        if isinstance(value, list):
            return [self.value(it, key, names_files) for it in value]
        if not isinstance(value, str):
            return value
        word = re.sub(r"[\W_]", "-", value.strip().lower())
        if value == _OPEN_CHOICE or word in (FROM_CT, "identity") or not value.strip():
            return value
        if key in _PATHS or (names_files and key in (*ORGAN_TABLE, *SURROUNDINGS)):
            return self.path(value)
        pseudonyms = self.renaming.pseudonyms
        return pseudonyms.term(value) if key in _TERMS else pseudonyms.text(value)

    def found(self, written: str) -> InputFile | None:
        """Find the file that a path refers to, or return None."""
        try:
            return self.anchor.beside(written)
        except InputError:
            return None

    def path(self, written: str) -> str:
        """Rewrite a path so that it leads to the renamed file."""
        return self.renaming.reference(self.anchor.path.parent, self.found(written), written)


def _plain(key: str) -> str:
    """Normalize a key: lower case, with underscores for hyphens and spaces."""
    return re.sub(r"[- ]", "_", key.strip().lower())
