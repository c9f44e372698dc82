"""Small tables with headings, however a spreadsheet saved them."""

import csv
import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

from phantomfit_anatomy.readers.files import InputFile

_MOST_BYTES = 2**22
# A heading such as "r = 0.5 cm", or an angle such as "30°", holds one number and its unit.
NUMBER = re.compile(r"(?:r *= *)?([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?) *(mm|cm|°|deg)?")
# What a spreadsheet shows where a formula failed, such as #DIV/0! or #N/A.
_SHEET_ERROR = re.compile(r"#(?:[^\s,;]+[!?]|n/?[abdv]\b)")

IN_MM, IN_CM, IN_DEGREES = {"mm": 1, "cm": 10}, {"mm": 0.1, "cm": 1}, {"°": 1, "deg": 1}


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_sheet(file: InputFile, *, labelled: bool = False) -> list[Row]:
    """The rows that hold anything, in lower case, split at a separator that most of them have.

    A line that starts with # is a comment, unless that is a spreadsheet's error value. In a
    `labelled` table it may also be a label, such as #1.
    """
    text = unicodedata.normalize("NFKC", file.text(_MOST_BYTES)).lower()
    lines = re.sub("[\u2010-\u2014\u2212]", "-", text.replace("\u200b", "")).split("\n")
    used = {
        number: line
        for number, line in enumerate(lines, 1)
        if re.search(r"\w", line) and not _is_comment(line.lstrip(' "'), labelled)
    }
    mark = next((m for m in ";\t|," if 2 * sum(m in it for it in used.values()) > len(used)), " ")
    rows = []
    for number, line in used.items():
        try:
            cells = next(
                csv.reader([line.rstrip(mark + " ")], delimiter=mark, skipinitialspace=True)
            )
        except csv.Error as error:
            raise file.error("is not a table") from error
        cells = [cell.strip(" '\"") for cell in cells]
        while not cells[-1]:
            cells.pop()
        rows.append(Row(number, cells))
    while rows and not any(row.cells[0] for row in rows):
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    return rows


def _is_comment(line: str, labelled: bool) -> bool:
    if _SHEET_ERROR.match(line):
        return False
    is_label = labelled and re.match(r"#\S", line) and len(re.findall(r"\d+", line)) >= 6
    return line.startswith(("#", "sep=")) and not is_label


def has_sheet_error(row: Row) -> bool:
    """Whether a formula failed in one of the row's cells."""
    return any(map(_SHEET_ERROR.match, row.cells))


def number_in(
    file: InputFile, row: Row, column: int, units: Mapping[str, float] | None = None
) -> float:
    """A cell's number. `units` has the factor for each unit that may follow it."""
    cell = row.cells[column] if column < len(row.cells) else ""
    if not (match := NUMBER.fullmatch(cell)):
        cause = f"{cell[:20]!r} is not a number" if cell else "the value is missing"
        raise file.error(f"line {row.line}, column {column + 1}: {cause}")
    if (factor := (units or {}).get(match[2]) if match[2] else 1) is None:
        raise file.error(f"line {row.line}, column {column + 1}: {cell[:20]!r} has the wrong unit")
    if not abs(value := factor * float(match[1].replace(",", "."))) < 1e6:
        raise file.error(f"line {row.line}, column {column + 1}: {cell[:20]} is far too large")
    return value
