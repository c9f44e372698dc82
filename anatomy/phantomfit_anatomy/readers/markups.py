"""3D Slicer's markups (.mrk.json): curves, lines and point lists."""

import json

import numpy as np

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import (
    MM_PER_UNIT,
    RAS_TO_LPS,
    Contents,
    Structure,
    check_points,
)


def read_markups(file: InputFile) -> Contents:
    text, found = file.text(), []
    try:
        for markup in json.loads(text)["markups"]:
            positions = [
                np.reshape(point["position"], 3)
                for point in markup.get("controlPoints", [])
                if point.get("positionStatus", "defined") == "defined"
            ]
            # A unit is its code, or a list that begins with it.
            unit = np.ravel(markup.get("coordinateUnits", "mm"))[0]
            signs = {"LPS": 1.0, "RAS": RAS_TO_LPS}[markup.get("coordinateSystem", "LPS").upper()]
            points = np.array(positions, dtype=float).reshape(-1, 3) * signs * MM_PER_UNIT[unit]
            found.append((str(markup.get("name") or ""), points))
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise file.error("is truncated, or is not a 3D Slicer markups file") from error
    structures = [
        Structure(name or str(n), n, line=check_points(file, points) if len(points) else None)
        for n, (name, points) in enumerate(found, 1)
    ]
    return Contents(file, structures)
