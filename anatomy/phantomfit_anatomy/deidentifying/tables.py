"""Copies tables of points, matrices, landmarks and source data with only known words in them."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from phantomfit_anatomy.deidentifying.pseudonyms import Pseudonyms
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.landmarks import read_landmarks
from phantomfit_anatomy.readers.point_tables import read_line, read_matrix
from phantomfit_anatomy.readers.tables import PLAIN_NUMBER, split_rows, table_text
from phantomfit_common.errors import InputError

_ENDINGS = (".csv", ".tsv", ".fcsv", ".xyz")
# This replaces numbers that may be IDs. No reader accepts a whole number so large.
_TOO_LARGE = "9999999"
_SHORTEST_ID = 5
_READERS: tuple[Callable[[InputFile], object], ...] = (
    lambda file: read_line(file).structures[0].line,
    lambda file: read_matrix(file)[0],
    lambda file: np.concatenate([np.hstack(it) for it in read_landmarks(file).values()]),
)


def is_table(file: InputFile) -> bool:
    """Say whether a reader accepts the file, or it is named as a table and holds numbers."""
    if file.path.suffix.lower() not in _ENDINGS:
        return any(it is not None for it in _readings(file))
    try:
        return any(row.numeric for row in split_rows(file, table_text(file)))
    except InputError:
        return False


def write_table(file: InputFile, path: Path, pseudonyms: Pseudonyms) -> None:
    """Copy a table, replacing unknown words and any numbers that may be IDs.

    Raises `InputError` if the copy would be read differently from the original.
    """
    text = table_text(file)
    rows = split_rows(file, text)
    data = {row.line for row in rows if len(row.numeric) > 1 and not row.is_comment}
    has_commas = any("," in it and PLAIN_NUMBER.fullmatch(it) for row in rows for it in row.cells)
    mark = "[.,]" if has_commas else r"\."
    # Digits that belong to a word, a date or an ID such as 12-345-678 are no number.
    number = re.compile(
        rf"(?i)(?<![\w.])(?<!\d[-/])((?:\d+{mark}?\d*|{mark}\d+)(?:e[-+]?\d+)?)(?!\d|[-/.]\d)"
    )

    def cleaned(piece: str, is_number: bool, is_data: bool) -> str:
        if not is_number or (piece.isdecimal() and not is_data):
            return pseudonyms.known_words(piece)
        is_id = len(piece) >= _SHORTEST_ID and pseudonyms.is_id(piece)
        is_long = piece.isdecimal() and len(piece) >= len(_TOO_LARGE)
        return _TOO_LARGE if is_id or is_long else piece

    lines = (
        "".join(cleaned(it, at % 2 == 1, n in data) for at, it in enumerate(number.split(line)))
        for n, line in enumerate(text.split("\n"), 1)
    )
    path.write_text("\n".join(lines), "utf-8")
    for old, new in zip(_readings(file), _readings(InputFile(path)), strict=True):
        if old is not None and not np.array_equal(np.asarray(old), np.asarray(new)):
            raise file.error(
                "would be read differently without the words that may be names: give its columns"
                " plain headings, such as x, y and z"
            )


def _readings(file: InputFile) -> list[object]:
    """Return what each table reader makes of the file, or None where it refuses it."""
    found: list[object] = []
    for read in _READERS:
        try:
            found.append(read(file))
        except InputError:
            found.append(None)
    return found
