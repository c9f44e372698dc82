"""Splits a table into rows and reads its numbers, however a person or a spreadsheet saved it."""

import csv
import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

from phantomfit_anatomy.readers.files import InputFile

PLAIN_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:e[+-]?[0-9]+)?", re.I)
NUMBER = re.compile(rf"(?:r *= *)?({PLAIN_NUMBER.pattern}) *(mm|cm|°|deg)?", re.I)
"""A number with its unit, as in a heading such as "r = 0.5 cm" or an angle such as "30°"."""

IN_MM, IN_CM, IN_DEGREES = {"mm": 1, "cm": 10}, {"mm": 0.1, "cm": 1}, {"°": 1, "deg": 1}

_MOST_BYTES, _MOST_ROWS, _LONGEST_ROW = 2**22, 50_000, 20_000
# The separator is judged by this many rows.
_SAMPLE_ROWS = 300
_SEPARATORS = ";\t|, "
_CONTENT = re.compile(r'[^\s",;|]')
# What a spreadsheet shows where a formula failed, such as #DIV/0! or #N/A.
_SHEET_ERROR = re.compile(r"#(?:\S+[!?]|n/?[abdv])", re.I)


class Row(NamedTuple):
    """A row of a table. `line` is its line number in the file, counted from 1."""

    line: int
    cells: list[str]

    @property
    def numeric(self) -> list[int]:
        """The indices of the cells that hold a plain number."""
        return [place for place, cell in enumerate(self.cells) if PLAIN_NUMBER.fullmatch(cell)]

    @property
    def has_sheet_error(self) -> bool:
        """Whether a cell holds a spreadsheet's error value, such as #DIV/0!."""
        return any(map(_SHEET_ERROR.fullmatch, self.cells))

    @property
    def is_marked(self) -> bool:
        """Whether the row starts with a # that is not part of a spreadsheet's error value."""
        return self.cells[0].startswith("#") and not _SHEET_ERROR.fullmatch(self.cells[0])

    @property
    def is_comment(self) -> bool:
        """Whether the row starts with #, other than in a label such as #1 before numbers."""
        numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in self.cells)
        return self.is_marked and (numbers < 2 or not self.cells[0][1:2].strip())


def table_text(file: InputFile) -> str:
    """Read the file's text, with typographic spaces, digits and minus signs made plain."""
    text = unicodedata.normalize("NFKC", file.text(_MOST_BYTES))
    return re.sub("[\u200b-\u200f]", "", re.sub("[\u2010-\u2014\u2212]", "-", text))


def split_rows(file: InputFile, text: str, width: int | None = None) -> list[Row]:
    """Give the rows that hold anything, split at the separator that yields the most numbers.

    If the table's `width` is known, further numbers in a row do not count for that.
    """
    lines = [pair for pair in enumerate(text.split("\n"), 1) if _CONTENT.search(pair[1])]
    if len(lines) > _MOST_ROWS or any(len(line) > _LONGEST_ROW for _, line in lines):
        raise file.error("is no table of numbers: it has too many rows, or one that is too long")
    sample = [line[:2000] for _, line in lines[:: 1 + len(lines) // _SAMPLE_ROWS]]

    def numbers_found(mark: str) -> int:
        return sum(len([*filter(NUMBER.fullmatch, _cells(it, mark))][:width]) for it in sample)

    mark = max(_SEPARATORS, key=numbers_found)
    return [Row(number, _cells(line, mark)) for number, line in lines]


def read_sheet(file: InputFile, *, labelled: bool = False) -> list[Row]:
    """Read a table with headings: in lower case, and without comments or empty margins.

    A row that starts with # is a comment. In a `labelled` table that may also be a label.
    """
    text = re.sub(r"(?m)^\W*sep=.*", "", table_text(file).lower())
    rows = []
    for row in split_rows(file, text):
        if any(row.cells) and not (row.is_comment if labelled else row.is_marked):
            last = max(place for place, cell in enumerate(row.cells) if cell)
            rows.append(Row(row.line, row.cells[: last + 1]))
    rows = [row for row in rows if re.search(r"\w", "".join(row.cells))]
    while rows and not any(row.cells[0] for row in rows):
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    return rows


def number_in(
    file: InputFile, row: Row, column: int, units: Mapping[str, float] | None = None
) -> float:
    """Read a cell's number. `units` has the factor for each unit that may follow it."""
    cell = row.cells[column] if column < len(row.cells) else ""
    where = f"line {row.line}, column {column + 1}"
    if not (match := NUMBER.fullmatch(cell)):
        cause = f"{cell[:20]!r} is not a number" if cell else "the value is missing"
        raise file.error(f"{where}: {cause}")
    if (factor := (units or {}).get(match[2].lower()) if match[2] else 1) is None:
        raise file.error(f"{where}: {cell[:20]!r} has the wrong unit")
    if not abs(value := factor * float(match[1].replace(",", "."))) < 1e6:
        raise file.error(f"{where}: {cell[:20]} is far too large")
    return value


def _cells(line: str, mark: str) -> list[str]:
    """Split a line at the separator `mark`, and strip spaces and quotes from the cells."""
    if mark == " ":
        # A unit in brackets stays with its column's name, and words in quotes stay together.
        line = re.sub(r" (?=[(\[])", "", " ".join(line.split()))
    cells = next(csv.reader([line], delimiter=mark, skipinitialspace=True))
    return [cell.strip().strip("\"'").strip() for cell in cells]
