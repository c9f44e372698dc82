"""Packs volumes for the slice viewer, which is static/documents/slices.js."""

import gzip
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from phantomfit_anatomy.grid import Array, Grid, Voxels
from phantomfit_anatomy.scan import Scan

SCRIPT = "documents/slices.js"

_ISODOSES = {
    45: "#7fd4ff",
    60: "#7CFC9A",
    65: "#d4f55a",
    75: "#ffd23f",
    85: "#ff8c42",
    120: "#ff4fa3",
}
_GY_STEP, _UNKNOWN = 0.1, 65535


class Viewer(NamedTuple):
    """The slice viewer's input: the volumes, joined and gzipped, and `facts` about them."""

    facts: dict[str, Any]
    data: bytes


def slice_viewer(
    scan: Scan | None,
    grid: Grid,
    structures: Mapping[str, tuple[str, Voxels]],
    gy: NDArray[np.float32] | None,
    start: Array,
) -> Viewer:
    """Pack a scan, up to eight structures and a dose for the slice viewer.

    All grids must run along the patient's axes. `structures` holds each one's colour and voxels, by
    name. Those voxels and the dose `gy` lie on `grid`. The viewer opens at the point `start` (3,).
    """
    bits = np.zeros(grid.shape, np.uint8)
    for bit, (_, voxels) in enumerate(structures.values()):
        bits |= voxels.astype(np.uint8) << bit
    volumes: dict[str, tuple[Grid, NDArray[Any]]] = {}
    if gy is not None:
        steps = np.nan_to_num(np.minimum(gy[::2, ::2, ::2] / _GY_STEP, _UNKNOWN - 1), nan=_UNKNOWN)
        volumes["dose"] = Grid(grid.origin, 2 * grid.axes, grid.shape), np.rint(steps).astype("<u2")
    volumes["structures"] = grid, bits
    if scan is not None:
        volumes["image"] = scan.grid, grey_levels(scan) & 0b11111100
    facts = {
        "volumes": [
            {
                "name": name,
                "origin": own.origin.tolist(),
                "spacing": own.spacing.tolist(),
                "shape": values.shape,
            }
            for name, (own, values) in volumes.items()
        ],
        "structures": [(name, colour) for name, (colour, _) in structures.items()],
        "isodoses": [] if gy is None else list(_ISODOSES.items()),
        "gyStep": _GY_STEP,
        "unknown": _UNKNOWN,
        "start": start.tolist(),
    }
    data = b"".join(values.tobytes() for _, values in volumes.values())
    return Viewer(facts, gzip.compress(data, 4, mtime=0))


def grey_levels(scan: Scan) -> NDArray[np.uint8]:
    """Convert a scan to 8-bit grey: a CT in a soft-tissue window, an MR over its own range."""
    window: Sequence[float] = (-200, 300)
    if scan.modality != "CT":
        window = 0, max(float(np.percentile(scan.values, 99.5)), 1e-6)
    return np.asarray(np.interp(scan.values, window, (0, 255)), np.uint8)
