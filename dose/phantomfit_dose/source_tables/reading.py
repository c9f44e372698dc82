"""Reads a source from a folder of the user's tables: constants, radial and anisotropy."""

import re
from pathlib import Path

import numpy as np

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.tables import (
    IN_CM,
    IN_DEGREES,
    NUMBER,
    Row,
    number_in,
    read_sheet,
)
from phantomfit_dose.source_tables import SourceTables

_FILES = ("constants.csv", "radial.csv", "anisotropy.csv")
_RADIAL_WORDS = (r"(r|radius|distance)(?![a-z])", r"gl?(?![a-z])")
# g(1 cm) and F(r, 90°) are 1 by definition. Published tables are rounded.
_UNITY = 0.01


def read_source_tables(folder: InputFile) -> SourceTables:
    """Read constants.csv, radial.csv and anisotropy.csv from a folder. Raises `InputError`."""
    needed = ", ".join(_FILES)
    if not folder.path.is_dir():
        raise folder.error(f"is not a folder: name the one that holds {needed}")
    present = {file.path.name.casefold() for file in folder.children()}
    if missing := [name for name in _FILES if name not in present]:
        raise folder.error(f"has no {' or '.join(missing)}: a source's folder holds {needed}")
    constants, radial, anisotropy = map(folder.inside, _FILES)
    description = f"the tables in {folder.path.resolve().name}"
    return SourceTables(
        description, *_constants(constants), *_radial(radial), *_anisotropy(anisotropy)
    )


def _constants(file: InputFile) -> tuple[float, float]:
    """Read the dose-rate constant in cGy/h per U, and the active length in cm."""
    rows = read_sheet(file)

    def cell_under(word: str) -> tuple[str, Row, int]:
        places = [
            (at, column)
            for at, row in enumerate(rows[:-1])
            for column, cell in enumerate(row.cells)
            if word in re.sub(r"[\W_]", "", cell)
        ]
        if not places:
            raise file.error(
                "needs the columns dose_rate_constant_cGy_per_h_per_U and active_length_cm,"
                " and one row of values"
            )
        at, column = places[-1]
        if sum(map(_has_number, rows[at + 1 :])) > 1:
            raise file.error("has several rows of values, where one source's are needed")
        if len(rows[at + 1].cells) > len(rows[at].cells):
            raise file.error(
                "has more values than columns: with decimal commas, separate them by semicolons"
            )
        return rows[at].cells[column], rows[at + 1], column

    constant = number_in(file, *cell_under("doserateconstant")[1:])
    heading, row, column = cell_under("activelength")
    length = number_in(file, row, column, IN_CM)
    if re.search(r"(?<![a-z])mm(?![a-z])", heading) and not row.cells[column].endswith("m"):
        length /= 10
    if not 0.3 <= constant <= 2:
        raise file.error(f"a dose-rate constant of {constant:g} is not in cGy/h per U")
    if not 0 <= length <= 2:
        raise file.error(f"an active length of {length:g} is not in cm")
    return constant, length


def _radial(file: InputFile) -> tuple[Array, Array]:
    """Read the radii (n,) in cm, in rising order, and the radial dose function g (n,) at them."""
    rows = read_sheet(file)
    # A faulty first row must not pass for a heading.
    first = next((at for at, row in enumerate(rows) if _has_number(row)), None)
    if first is None:
        raise file.error("holds no rows of numbers")
    heading, rows = rows[first - 1].cells if first else [], rows[first:]
    named = [[n for n, cell in enumerate(heading) if re.match(it, cell)] for it in _RADIAL_WORDS]
    is_named = all(len(places) == 1 for places in named)
    width, columns = (len(heading), [it[0] for it in named]) if is_named else (2, [0, 1])
    if wide := next((row for row in rows if len(row.cells) > width), None):
        raise file.error(f"line {wide.line} has more than a radius and a value")
    radius, value = columns
    table = np.array(
        [(number_in(file, row, radius, IN_CM), number_in(file, row, value)) for row in rows]
    )
    radii, values = table[_order(file, table[:, 0], "radii")].T
    if values.min() <= 0 or abs(np.interp(1.0, radii, values) - 1) > _UNITY:
        raise file.error("g must be above 0, and 1 at 1 cm: are the radii in cm, and first?")
    if not radii[0] <= 1 < 5 <= radii[-1] <= 30:
        raise file.error(f"has radii from {radii[0]:g} to {radii[-1]:g}: give 1 to 5 cm at least")
    return radii, values


def _anisotropy(file: InputFile) -> tuple[Array, Array, Array]:
    """Read the angles (a,) in degrees, the radii (m,) in cm and the anisotropy function (a, m)."""
    rows = read_sheet(file)
    if (first := _first_data(file, rows)) == 0:
        raise file.error("needs a first row of radii in cm, after a heading for the angles")
    heading, rows = rows[first - 1], rows[first:]
    columns = range(1, len(heading.cells))
    shells = np.array([number_in(file, heading, column, IN_CM) for column in columns])
    angles = np.array([number_in(file, row, 0, IN_DEGREES) for row in rows])
    if wide := next((row for row in rows if len(row.cells) > len(heading.cells)), None):
        raise file.error(f"line {wide.line} has more values than there are radii")
    values = np.array([_across_radii(file, row, shells) for row in rows])
    down, across = _order(file, angles, "angles"), _order(file, shells, "radii")
    angles, shells, values = angles[down], shells[across], values[np.ix_(down, across)]
    if angles[0] > 10 or not 170 <= angles[-1] <= 180 or shells[-1] > 30:
        raise file.error("needs a row for each angle from 0° to 180°, and radii in cm as columns")
    transverse = np.array([np.interp(90, angles, column) for column in values.T])
    if values.min() <= 0 or values.max() > 3 or np.abs(transverse - 1).max() > _UNITY:
        raise file.error("F must lie between 0 and 3, and be 1 at 90°")
    return angles, shells, values


def _across_radii(file: InputFile, row: Row, shells: Array) -> Array:
    """Read one angle's values of F at all the radii, filling any blanks by interpolation.

    Published tables are blank within the capsule or cable. There the next radius out is used.
    """
    given = [n for n, cell in enumerate(row.cells[1:]) if cell.strip("-")]
    if not given or shells.argmax() not in given:
        raise file.error(f"line {row.line} has no value at the largest radius")
    given.sort(key=lambda n: shells[n])
    values = [number_in(file, row, n + 1) for n in given]
    return np.asarray(np.interp(shells, shells[given], values))


def _order(file: InputFile, values: Array, what: str) -> Indices:
    """Check a table's radii or angles, and return the indices that sort them."""
    if len(set(values)) < max(len(values), 2) or values.min() < 0:
        raise file.error(f"needs at least two {what}, none negative and none twice")
    return np.argsort(values)


def _has_number(row: Row) -> bool:
    return any(map(NUMBER.fullmatch, row.cells)) or row.has_sheet_error


def _first_data(file: InputFile, rows: list[Row]) -> int:
    """Find the index of the first row that starts with a number and has further cells."""
    for at, row in enumerate(rows):
        if _has_number(row._replace(cells=row.cells[:1])) and len(row.cells) > 1:
            return at
    raise file.error("holds no rows of numbers")


def folders_with_tables(root: InputFile) -> list[Path]:
    """List the folders at or below `root` that seem to hold a source's tables."""
    return [it.path.parent for it in root.descendants() if it.path.name.lower() == _FILES[0]]
