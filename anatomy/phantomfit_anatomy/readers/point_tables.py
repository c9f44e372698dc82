"""Reads a line of points, or a 4 × 4 matrix, from a table."""

import re
from typing import Literal, NamedTuple

import numpy as np

from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import (
    MM_PER_UNIT,
    RAS_TO_LPS,
    Contents,
    Structure,
    check_points,
)
from phantomfit_anatomy.readers.tables import Row, number_in, split_rows, table_text

# A column's LPS axis, and the sign of its values.
_LETTERS = {"x": (0, 1), "y": (1, 1), "z": (2, 1)}
_DIRECTIONS = {"l": (0, 1), "r": (0, -1), "p": (1, 1), "a": (1, -1), "s": (2, 1)}
_DIRECTIONS |= {"left": (0, 1), "right": (0, -1), "posterior": (1, 1), "anterior": (1, -1)}
_DIRECTIONS |= {"superior": (2, 1), "inferior": (2, -1)}
_UNITS = MM_PER_UNIT | dict.fromkeys(("inch", "inches"), MM_PER_UNIT["in"])
_UNITS |= {
    prefix + word: MM_PER_UNIT[symbol]
    for prefix, symbol in (("", "m"), ("centi", "cm"), ("milli", "mm"), ("micro", "um"))
    for word in ("metre", "metres", "meter", "meters")
}
_FILLERS = {"pos", "position", "coord", "coordinate", "point", "lps", "ras", *_UNITS}
# An .fcsv gives a point's status after the columns that it names: undefined, in preview or skipped.
_STATUS, _UNPLACED = 14, re.compile(r"[013]([.,]0*)?")
_NO = re.compile(r"(?i)0([.,]0*)?|false|no")
_SUMMARY = re.compile(r"(?i)(grand )?(total|sum|summe|mean|average):?")


class _Columns(NamedTuple):
    """The indices of the x, y and z columns, and their factors (3,) to LPS millimetres.

    `directed` is true if the headings name anatomical directions, such as r, a and s.
    """

    places: list[int]
    factors: Array
    directed: bool = False


def read_line(file: InputFile) -> Contents:
    """Read a table of points as a single structure, which is a line."""
    return Contents(file, [Structure("the line", line=_points(file))])


def _points(file: InputFile) -> Array:
    """Read a table's points (n, 3) in LPS millimetres, in the order of its rows."""
    text = table_text(file)
    if re.search(r"(?im)^[^\w\n#]*# *(Markups fiducial|Fiducial List|CoordinateSystem)", text):
        return _fiducials(file, text)

    rows = split_rows(file, text, 3)
    for at, row in enumerate(rows):
        if len(row.numeric) < 2 and (columns := _named_columns(row.cells)):
            data = [r for r in rows[at + 1 :] if not r.is_comment]
            if row.cells[0] == "#" and data and len(data[0].cells) < len(row.cells):
                # In "# x y z" the mark heads no column.
                columns = columns._replace(places=[place - 1 for place in columns.places])
            columns, data = _apply_units_row(columns, data)
            _check_width(file, data, len(row.cells))
            if "defined" in (titles := [cell.lower() for cell in row.cells]):
                # Slicer's table of control points lists those that were never placed.
                place = titles.index("defined")
                data = [r for r in data if not _NO.fullmatch("".join(r.cells[place:][:1]))]
            break
    else:
        data = _data_rows(rows)
        columns = _Columns(_unnamed_columns(file, data), np.ones(3))
    if data and min(columns.places) > 0 and _SUMMARY.fullmatch(data[-1].cells[0]):
        file.warn(f"line {data[-1].line} is a spreadsheet's summary, and is left out")
        data = data[:-1]
    points = _values(file, data, columns.places) * columns.factors
    hint = "call the columns r,a,s or l,p,s"
    if not columns.directed and named_axes(file, _remarks(text, data), hint) == "RAS":
        file.warn("its heading says RAS, so the points are read as RAS")
        points *= RAS_TO_LPS
    return points


def _fiducials(file: InputFile, text: str) -> Array:
    """Read the points (n, 3) of 3D Slicer's .fcsv, which is in RAS unless it says otherwise."""
    named = re.search(r"(?i)CoordinateSystem *= *(\w*)", text)
    if (system := named[1].upper() if named else "RAS") not in ("RAS", "0", "LPS", "1"):
        raise file.error(f"its coordinate system {system[:20]!r} is neither LPS nor RAS")
    # When Slicer saves a Windows file again, it leaves each line's old ending before the status.
    rows = split_rows(file, re.sub(r"(?m)\n(?=,\d,\d$)", "", text), 3)
    data = [row for row in rows if not row.is_comment]
    # What stands above the file's own heading is a title.
    heading = next((row.line for row in rows if row.is_comment), 0)
    data = [row for row in data if row.line > heading or len(row.numeric) > 2]
    placed = [row for row in data if not _UNPLACED.fullmatch("".join(row.cells[_STATUS:][:1]))]
    return _values(file, placed, [1, 2, 3]) * (1.0 if system in ("LPS", "1") else RAS_TO_LPS)


def read_matrix(file: InputFile) -> tuple[Array, str]:
    """Read a matrix's rows (n, 4), and return them with the file's titles and comments.

    The values may stand in four columns, or all in one row.
    """
    text = table_text(file)
    data = _data_rows(split_rows(file, re.sub(r"[\[\]]", " ", text), 4))
    places = next((row.numeric for row in data if len(row.numeric) in (4, 12, 16)), None)
    if places is None:
        found = f": line {data[0].line} has {len(data[0].numeric)} numbers" if data else ""
        raise file.error(
            f"is no transform of ITK or elastix, DICOM registration or 4 × 4 matrix{found}"
        )
    _check_width(file, data, places[-1] + 1)
    return _values(file, data, places).reshape(-1, 4), _remarks(text, data)


def named_axes(file: InputFile, heading: str, hint: str) -> Literal["LPS", "RAS"] | None:
    """Return the axes that a heading names, if any. `hint` says what to do if it names both."""
    ras, lps = (
        re.search(rf"(?i)(?<![a-z])({short}(?![a-z])|{long})", heading)
        for short, long in (("RAS", r"right\W*anterior\W*sup"), ("LPS", r"left\W*posterior\W*sup"))
    )
    if ras and lps:
        raise file.error(f"its heading names both RAS and LPS: {hint}")
    return "RAS" if ras else "LPS" if lps else None


def _remarks(text: str, data: list[Row]) -> str:
    """Return the titles and comments, which are all the lines but the rows of data."""
    used = {row.line for row in data}
    return "\n".join(line for n, line in enumerate(text.split("\n"), 1) if n not in used)


def _data_rows(rows: list[Row]) -> list[Row]:
    """Return the rows from the first one with two numbers onward, without comments.

    Two numbers suffice, so that a faulty first row is not mistaken for a title.
    """
    rows = [row for row in rows if not row.is_comment]
    return next((rows[at:] for at, row in enumerate(rows) if len(row.numeric) > 1), [])


def _words(cell: str) -> list[str]:
    """Split a heading into lower-case words, also where its letter case changes."""
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).lower())


def _unit(cell: str) -> float | None:
    """Return the millimetres per unit that a heading names, or None if it names no unit."""
    words = _words(cell)
    # "in" is an inch in "x_in" and "x (in) LPS", but not in "x in LPS" or "x (in cm)".
    if not re.search(r"(?i)[(\[]in[)\]]", cell):
        words = [word for word in words[:-1] if word != "in"] + words[-1:]
    return next((_UNITS[word] for word in reversed(words) if word in _UNITS), None)


def _named_columns(cells: list[str]) -> _Columns | None:
    """Find the coordinate columns, if each axis is named once, alone or among other words."""
    for names, loose in ((_LETTERS, False), (_DIRECTIONS, False), (_LETTERS, True)):
        found = []
        for place, cell in enumerate(cells):
            words = _words(cell)
            key = "".join(w for w in words if (w in names if loose else w not in _FILLERS))
            if key in names:
                found.append((names[key][0], place, names[key][1] * (_unit(cell) or 1.0)))
        found.sort()
        if [axis for axis, _, _ in found] == [0, 1, 2]:
            factors = np.array([factor for _, _, factor in found])
            return _Columns([place for _, place, _ in found], factors, names is _DIRECTIONS)
    return None


def _apply_units_row(columns: _Columns, data: list[Row]) -> tuple[_Columns, list[Row]]:
    """If the first row of data holds only units, apply them to the columns and drop that row."""
    if data and len(data[0].cells) > max(columns.places):
        units = [unit for place in columns.places if (unit := _unit(data[0].cells[place]))]
        if len(units) == 3 and not re.search(r"\d", "".join(data[0].cells)):
            factors = np.sign(columns.factors) * units
            return columns._replace(factors=factors), data[1:]
    return columns, data


def _unnamed_columns(file: InputFile, data: list[Row]) -> list[int]:
    """Find the three columns of numbers in a table without headings, skipping a row counter."""
    if not data:
        raise file.error("holds no points: it needs rows of x, y and z, in millimetres")
    places = max((row.numeric for row in data), key=len)
    if len(places) == 4 and (np.diff(_values(file, data, places[:1]), axis=0) == 1).all():
        return places[1:]
    if len(places) != 3:
        raise file.error(
            f"has rows of {len(places)} numbers: name three columns x, y and z in a first row,"
            " and use semicolons between values that have decimal commas"
        )
    return places


def _check_width(file: InputFile, data: list[Row], width: int) -> None:
    """Refuse a row with numbers beyond `width` columns, which suggests split decimal commas."""
    for row in data:
        if row.numeric and row.numeric[-1] >= width:
            raise file.error(
                f"line {row.line} has more than {width} values: use semicolons between values that"
                " have decimal commas"
            )


def _values(file: InputFile, data: list[Row], places: list[int]) -> Array:
    """Read the numbers (rows, columns) in these columns, refusing mixed decimal marks."""
    if not data:
        raise file.error("holds no points: it needs rows of x, y and z, in millimetres")
    values = []
    first_use: dict[str, int] = {}
    for row in data:
        for place in places:
            values.append(number_in(file, row, place))
            cell = row.cells[place]
            first_use |= {mark: row.line for mark in ".," if mark in cell and mark not in first_use}
    if len(first_use) > 1:
        raise file.error(
            f"has a decimal point in line {first_use['.']} and a decimal comma in line"
            f" {first_use[',']}: use one of them, and no thousands separator"
        )
    return check_points(file, np.reshape(values, (len(data), len(places))))
