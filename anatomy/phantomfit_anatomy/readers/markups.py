"""3D Slicer's markups (.mrk.json): curves, lines and point lists."""

import json
from collections.abc import Collection
from typing import Any

import numpy as np

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import (
    MM_PER_UNIT,
    RAS_TO_LPS,
    Contents,
    Structure,
    check_points,
)
from phantomfit_common.errors import InputError

MAX_MARKUPS = 500

_STATUSES = ("defined", "undefined", "preview", "missing")


def read_markups(file: InputFile) -> Contents:
    """Read each markup in a 3D Slicer file as a line of its placed points, in LPS millimetres."""
    text, found = file.text(), []
    try:
        if len(markups := json.loads(text)["markups"]) > MAX_MARKUPS:
            raise file.error(f"has more than the limit of {MAX_MARKUPS} markups")
        for markup in markups:
            positions = [
                np.reshape(point["position"], 3)
                for point in markup.get("controlPoints", [])
                if _is_placed(file, point)
            ]
            # A unit is its code, or a list that begins with it.
            unit = _one_of(
                file, "unit", np.ravel(markup.get("coordinateUnits", "mm"))[0], MM_PER_UNIT
            )
            system = _one_of(
                file, "coordinate system", markup.get("coordinateSystem", "LPS"), ("lps", "ras")
            )
            signs = RAS_TO_LPS if system == "ras" else 1.0
            points = np.array(positions, dtype=float).reshape(-1, 3) * signs * MM_PER_UNIT[unit]
            found.append((str(markup.get("name") or ""), points))
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise file.error(
            f"is truncated, or is not JSON: line {error.lineno}: {error.msg}"
        ) from error
    except (
        ValueError,
        OverflowError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
    ) as error:
        raise file.error(
            "is not a 3D Slicer markups file, or a point lacks its three numbers"
        ) from error
    structures = [
        Structure(name or str(n), n, line=check_points(file, points) if len(points) else None)
        for n, (name, points) in enumerate(found, 1)
    ]
    return Contents(file, structures)


def _is_placed(file: InputFile, point: dict[str, Any]) -> bool:
    """Say whether a control point has been given a position."""
    return _one_of(file, "status", point.get("positionStatus", "defined"), _STATUSES) == "defined"


def _one_of(file: InputFile, what: str, written: str, known: Collection[str]) -> str:
    """Return a word in lower case. Raises `InputError` if it is not one of those `known`."""
    if (word := written.strip().lower()) not in known:
        raise file.error(f"has the {what} {word[:20]!r}, which is none of {', '.join(known)}")
    return word
