"""Gathers an operation's inputs. Images and arrays in memory become temporary files.

Data in memory thus passes through the same readers and checks as a user's files do.
"""

import hashlib
import os
import re
import tempfile
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.writers.csv_text import csv_text
from phantomfit_common.errors import InputError
from phantomfit_operations.requests import File, Image, Transform
from phantomfit_reports.pages import unnamed
from phantomfit_reports.provenance import InputRecord

Masks = Mapping[str, Image]
"""A mask for each structure, by its name."""


class Inputs:
    """Gathers the input files by role. A role is what a page calls a file, such as "The dose".

    Use it in a `with` block, which removes the temporary files.
    """

    def __init__(self) -> None:
        self.files: dict[str, InputFile] = {}
        self.records: dict[str, InputRecord] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if "_temporary" in vars(self):
            self._temporary.cleanup()

    @cached_property
    def _temporary(self) -> "tempfile.TemporaryDirectory[str]":
        return tempfile.TemporaryDirectory(prefix="phantomfit-")

    @property
    def scratch(self) -> Path:
        """A private temporary folder, which lasts until the `with` block ends."""
        return Path(self._temporary.name)

    def open(self, role: str, given: File | InputFile | Image | Transform | Masks) -> InputFile:
        """Take a path or some data as the input with this role, and record its digest."""
        if isinstance(given, InputFile):
            file = given
        elif isinstance(given, str | os.PathLike):
            file = InputFile.at(Path(given))
        else:
            file = InputFile.at(self.write(role, given), self.scratch)
        self.files[role], self.records[role] = file, InputRecord(digest_of(file))
        return file

    def open_table(self, role: str, values: Any, columns: Sequence[str]) -> InputFile:
        """Take an array with these columns as the input with this role."""
        return self.open(role, InputFile.at(self.write_table(role, values, columns), self.scratch))

    def name_plan(self, role: str, title: str | None) -> None:
        """Record the label and date of the plan that an input belongs to."""
        self.records[role] = self.records[role]._replace(plan=title)

    def write(self, role: str, data: Image | Transform | Masks) -> Path:
        """Write data in memory to a temporary file that is named after its role."""
        import SimpleITK as sitk

        from phantomfit_anatomy.writers.images import itk_path

        path = self._path(role)
        if isinstance(data, Mapping):
            path.mkdir()
            for name, mask in data.items():
                if not re.fullmatch(r"[^./\\\0][^/\\\0]{0,63}", name):
                    raise InputError(f"{name!r} cannot be a structure's name")
                sitk.WriteImage(mask, itk_path(path / f"{name}.nrrd"))
        elif isinstance(data, Transform):
            sitk.WriteTransform(data, itk_path(path := path.with_suffix(".h5")))
        else:
            # NRRD says that a vector's values are in the patient's axes, as ITK's are.
            sitk.WriteImage(data, itk_path(path := path.with_suffix(".nrrd")))
        return path

    def write_table(self, role: str, values: Any, columns: Sequence[str]) -> Path:
        """Write an array (n, columns) to a temporary CSV file that is named after its role."""
        rows = np.asarray(values)
        if rows.ndim != 2 or rows.shape[1] != len(columns) or rows.dtype.kind not in "iuf":
            raise InputError(
                f"{self._path(role).name}: must be an array of numbers with the shape"
                f" (n, {len(columns)}), for {', '.join(columns)}"
            )
        path = self._path(role).with_suffix(".csv")
        path.write_text(csv_text(columns, rows.astype(float).tolist()), "utf-8", newline="")
        return path

    @property
    def warnings(self) -> list[str]:
        """The warnings about all the files, without repeats."""
        return list(dict.fromkeys(it for file in self.files.values() for it in file.warnings))

    @property
    def page_warnings(self) -> list[str]:
        """The files' warnings, with each file's role in place of its name."""
        return [it for role, file in self.files.items() for it in unnamed(file, role)]

    @property
    def merged_page_warnings(self) -> list[str]:
        """The `page_warnings`, with a warning that several files share given only once."""
        roles: dict[str, list[str]] = {}
        for role, file in self.files.items():
            for warning in unnamed(file, role):
                roles.setdefault(warning.removeprefix(f"{role}: "), []).append(role)
        return [f"{'; '.join(own)}: {warning}" for warning, own in roles.items()]

    def _path(self, role: str) -> Path:
        return self.scratch / re.sub(r"\W+", "-", role.removeprefix("The ").lower())


def digest_of(file: InputFile) -> str:
    """Compute the SHA-256 digest of a file, or of the sorted digests of a folder's entries."""
    if file.path.is_dir():
        return hashlib.sha256("".join(sorted(map(digest_of, file.children()))).encode()).hexdigest()
    try:
        with file.path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise file.error(f"cannot be read: {error.strerror}") from error
