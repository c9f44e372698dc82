"""Reads the case that `fit` is given: a case file, or the same tables with data in memory."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from phantomfit_anatomy.case import Case
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.landmarks import COLUMNS
from phantomfit_common.errors import InputError
from phantomfit_operations.inputs import Inputs
from phantomfit_operations.requests import File, Image, Transform


def case_from(given: File | Mapping[str, Any], inputs: Inputs) -> tuple[Case, list[str]]:
    """Read a case, and record its files among the `inputs`. Returns it with its warnings."""
    if isinstance(given, Mapping):
        import tomlkit

        path = inputs.scratch / "case.toml"
        try:
            path.write_text(tomlkit.dumps(_with_files(given, "", inputs)), encoding="utf-8")
        except (TypeError, tomlkit.exceptions.ConvertError) as error:
            raise InputError(f"the case holds a value that no case file can: {error}") from None
    else:
        path = Path(given)
    warnings, files = list[str](), list[InputFile]()
    case = read_case(path, warn=warnings.append, used=files.append)
    for number, file in enumerate(files):
        inputs.open(f"File {number} of the case" if number else "The case file", file)
    return case, warnings


def _with_files(value: Any, where: str, inputs: Inputs) -> Any:
    """Convert a value for a case file in the temporary folder. `where` is the value's key.

    Images, transforms and arrays of points become files there, and paths become absolute.
    """
    if isinstance(value, Mapping):
        return {key: _with_files(it, f"{where} {key}".strip(), inputs) for key, it in value.items()}
    if isinstance(value, Image | Transform):
        return inputs.write(where, value).name
    if isinstance(value, np.ndarray):
        if where.endswith("transform"):
            return value.tolist()
        columns = COLUMNS if where.startswith("landmarks") else "xyz"
        return inputs.write_table(where, value, columns).name
    if isinstance(value, list | tuple):
        return [_with_files(it, f"{where} {n}", inputs) for n, it in enumerate(value)]
    names_file = isinstance(value, str) and (
        where.endswith(("file", "images", "landmarks")) or "." in value
    )
    if isinstance(value, os.PathLike) or (names_file and Path(value).exists()):
        return str(Path(value).absolute())
    return value
