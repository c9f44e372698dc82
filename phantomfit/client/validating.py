"""Opens the files of the form that sends registrations to a server."""

import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from phantomfit_common.errors import InputError

PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike]


def opened_uploads(
    stack: ExitStack, fields: Mapping[str, Paths | None]
) -> list[tuple[str, tuple[str, IO[bytes]]]]:
    """Open each field's files for upload, so that a large one is not held in memory."""
    uploads: list[tuple[str, tuple[str, IO[bytes]]]] = []
    for field, given in fields.items():
        for path in map(Path, [given] if isinstance(given, str | os.PathLike) else given or ()):
            try:
                uploads.append((field, (path.name, stack.enter_context(path.open("rb")))))
            except OSError as error:
                raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    return uploads


def source_tables(folder: PathLike | None) -> list[Path]:
    """List the CSV files in a folder of TG-43 tables. Raises `InputError` if it has none."""
    if folder is None:
        return []
    if not (tables := sorted(Path(folder).glob("*.[cC][sS][vV]"))):
        raise InputError(f"{folder}: is no folder with a source's tables in it")
    return tables
