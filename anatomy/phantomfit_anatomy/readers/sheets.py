"""Small tables with headings, however a spreadsheet saved them."""

import csv
import re
import unicodedata
from typing import NamedTuple

from phantomfit_anatomy.readers.files import InputFile

_MOST_BYTES = 2**22
# A heading such as "r = 0.5 cm", or an angle such as "30°", holds one number.
NUMBER = re.compile(r"(?:r *= *)?([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?) *(?:cm|°|deg)?")


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_sheet(file: InputFile) -> list[Row]:
    """The rows that hold anything, in lower case, split at a separator that most of them have."""
    text = unicodedata.normalize("NFKC", file.text(_MOST_BYTES)).lower()
    lines = re.sub("[\u2010-\u2014\u2212]", "-", text.replace("\u200b", "")).split("\n")
    used = {
        number: line
        for number, line in enumerate(lines, 1)
        if re.search(r"\w", line) and not line.lstrip(' "').startswith(("#", "sep="))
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


def number_in(file: InputFile, row: Row, column: int) -> float:
    cell = row.cells[column] if column < len(row.cells) else ""
    if not (match := NUMBER.fullmatch(cell)):
        cause = f"{cell[:20]!r} is not a number" if cell else "the value is missing"
        raise file.error(f"line {row.line}, column {column + 1}: {cause}")
    if not abs(value := float(match[1].replace(",", "."))) < 1e6:
        raise file.error(f"line {row.line}, column {column + 1}: {cell[:20]} is far too large")
    return value
