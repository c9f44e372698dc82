"""Reads pairs of points that show the same tissue in the target and in the source."""

import re

import numpy as np

from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import check_points
from phantomfit_anatomy.readers.tables import IN_MM, Row, number_in, read_sheet

COLUMNS = [f"{scan}_{axis}" for scan in ("target", "source") for axis in "xyz"]

_COLUMNS = [it.replace("_", "") for it in COLUMNS]
_ORGANS = {str(organ.label): name for name, organ in ORGAN_TABLE.items()}
_ORGANS |= {name.replace("_", ""): name for name in ORGAN_TABLE}


def read_landmarks(file: InputFile) -> dict[str, tuple[Array, Array]]:
    """Read a table of landmarks as (target, source) points, each (n, 3).

    The key "all" has every pair. If a `label` column names organs, each organ has a key too.
    """
    rows = read_sheet(file, labelled=True)
    at = next((n for n, row in enumerate(rows) if set(_COLUMNS) <= set(_words(row))), None)
    if at is None or at + 1 == len(rows):
        raise file.error(
            "needs the columns target_x, target_y, target_z, source_x, source_y and source_z, in"
            " LPS millimetres, and a row for each landmark"
        )
    heading, rows = _words(rows[at]), rows[at + 1 :]
    if wide := next((row for row in rows if len(row.cells) > len(heading)), None):
        raise file.error(f"line {wide.line} has more values than there are columns")
    places = [heading.index(column) for column in _COLUMNS]
    if 0 in places:
        # No label stands first, so a row that starts with # has been commented out.
        rows = [row for row in rows if not row.is_marked]
    elif 0 < sum(row.is_marked for row in rows) < len(rows):
        # Labels such as #1 would all have the mark.
        marked = [str(row.line) for row in rows if row.is_marked]
        file.warn(
            f"its rows that start with # are taken as comments (line {', '.join(marked[:9])})"
        )
        rows = [row for row in rows if not row.is_marked]
    values = [[number_in(file, row, place, IN_MM) for place in places] for row in rows]
    if not values:
        raise file.error("holds no landmark")
    points = check_points(file, np.array(values))
    groups = {"all": points}
    if "label" in heading:
        column = heading.index("label")
        # A label such as #1 counts the landmarks, and does not mean organ number 1.
        labels = [
            _words(row)[column] if "".join(row.cells[column : column + 1])[:1] not in "#" else ""
            for row in rows
        ]
        organs = np.array([_ORGANS.get(label, "") for label in labels])
        groups |= {organ: points[organs == organ] for organ in ORGAN_TABLE if organ in organs}
    return {name: (own[:, :3], own[:, 3:]) for name, own in groups.items()}


def _words(row: Row) -> list[str]:
    """Return a row's cells without punctuation, a final "mm" or a final ".0"."""
    return [re.sub(r"[.,]0+$|mm\W*$|[\W_]", "", cell) for cell in row.cells]
