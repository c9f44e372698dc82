"""Sums a source's dose over dwell positions, in compiled code on every core.

The formalism costs an arctangent and three searches for each pair of a point and a dwell. So it is
tabulated once, in coordinates that take one square root to find. With z along the source, ρ away
from it and m = |z| + ρ, they are the direction z / m and the nearness c / (c + m). The table holds
the dose rate times m², which is smooth in both.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from phantomfit_anatomy.grid import Array
from phantomfit_common.compiled import compiled_fast
from phantomfit_common.cores import usable_cores
from phantomfit_dose.source_tables import SourceTables

Singles = NDArray[np.float32]

# The number of steps in direction. Each is 0.06° to 0.11°, because beside the cable the anisotropy
# function F changes by several percent a degree.
_DIRECTIONS = 2048
_SHELLS = 256
# This is c in the module's docstring. Half of the table's shells lie within this distance.
_KNEE_MM = 15.0
# Nearer than this to the source's middle, the dose rate is taken to be constant.
_LEAST_MM = 0.2
_BLOCK = 256
_TASK = 2**15
_GY_PER_CGY_HOUR = 0.01 / 3600


class Dwells(NamedTuple):
    """The positions, directions and exposures of n dwells.

    `positions` (n, 3) are in mm, and `axes` (n, 3) are unit vectors towards the tip. An axis of
    zeros gives the source's transverse dose in every direction. `exposures` (n,) are air-kerma
    strength times time, in U · s.
    """

    positions: Array
    axes: Array
    exposures: Array


class Calculator:
    """Computes TG-43 doses for one source, from a look-up table of its dose rate."""

    def __init__(self, tables: SourceTables) -> None:
        direction = np.linspace(-1, 1, _DIRECTIONS + 1)[None, :]
        nearness = np.linspace(0, 1, _SHELLS + 1).clip(0.5 / _SHELLS)[:, None]
        m = np.maximum(_KNEE_MM * (1 / nearness - 1), _LEAST_MM)
        rate = tables.dose_rate(m * direction / 10, m * (1 - np.abs(direction)) / 10)
        table = np.pad(rate * m**2 * _GY_PER_CGY_HOUR, ((0, 1), (0, 1)), mode="edge")
        self._table = table.astype(np.float32).ravel()

    def dose(self, dwells: Dwells, points: Array) -> Array:
        """Compute the dose (p,) in Gy at `points` (p, 3), or NaN where a point is not finite."""
        centre, rows = _packed(dwells)
        packed, gy = rows[dwells.exposures > 0], np.empty(len(points))

        def work(part: slice) -> None:
            x, y, z = np.ascontiguousarray((points[part] - centre).T, np.float32)
            _sum_dwells(x, y, z, packed, self._table, gy[part])
            gy[part][~np.isfinite(x + y + z)] = np.nan

        _on_all_cores(work, len(points))
        return gy

    def matrix(self, dwells: Dwells, points: Array) -> Singles:
        """Compute each dwell's own dose (n, p) in Gy at `points` (p, 3), which must be finite."""
        centre, rows = _packed(dwells)
        matrix = np.empty((len(rows), len(points)), np.float32)

        def work(part: slice) -> None:
            x, y, z = np.ascontiguousarray((points[part] - centre).T, np.float32)
            gy = np.empty(len(x))
            for dwell in range(len(rows)):
                _sum_dwells(x, y, z, rows[dwell : dwell + 1], self._table, gy)
                matrix[dwell, part] = gy

        _on_all_cores(work, len(points))
        return matrix


def _packed(dwells: Dwells) -> tuple[Array, Singles]:
    """Return the dwells' centre (3,), and rows (n, 7) of relative position, axis and exposure.

    The rows are in single precision. That is enough for distances from the implant's centre, though
    not for those from the scanner's origin.
    """
    centre = dwells.positions.mean(axis=0)
    rows = np.column_stack([dwells.positions - centre, dwells.axes, dwells.exposures])
    return centre, rows.astype(np.float32)


def _on_all_cores(work: Callable[[slice], None], count: int) -> None:
    """Call `work` on consecutive slices of `count` points, in a pool of threads."""
    with ThreadPoolExecutor(usable_cores()) as pool:
        list(pool.map(work, [slice(at, at + _TASK) for at in range(0, count, _TASK)]))


@compiled_fast
def _sum_dwells(
    x: Singles, y: Singles, z: Singles, dwells: Singles, table: Singles, gy: Array
) -> None:
    """Fill `gy` (p,) with the summed dose of the packed dwells at the points `x`, `y`, `z`.

    The arithmetic and the table look-ups are in separate loops, so that the first is vectorized.
    """
    single, row = np.float32, np.uint32(_DIRECTIONS + 2)
    zero, one, knee, least = single(0), single(1), single(_KNEE_MM), single(_LEAST_MM)
    half_directions, shells = single(_DIRECTIONS / 2), single(_SHELLS)
    cells, step = np.empty(_BLOCK, np.uint32), np.uint32(1)
    turn, inward, scale, total = np.empty((4, _BLOCK), np.float32)
    for first in range(0, len(gy), _BLOCK):
        count = min(_BLOCK, len(gy) - first)
        px, py, pz = x[first : first + count], y[first : first + count], z[first : first + count]
        total[:] = 0
        for dwell in range(len(dwells)):
            cx, cy, cz, ax, ay, az, exposure = dwells[dwell]
            for p in range(count):
                dx, dy, dz = px[p] - cx, py[p] - cy, pz[p] - cz
                along = dx * ax + dy * ay + dz * az
                dx, dy, dz = dx - along * ax, dy - along * ay, dz - along * az
                m = abs(along) + np.sqrt(dx * dx + dy * dy + dz * dz)
                # The comparisons also keep a point that is not finite within the table.
                m = m if m > least else least
                u, v = (along / m + one) * half_directions, shells * knee / (knee + m)
                u = u if u > zero else zero
                u = u if u < half_directions + half_directions else half_directions * single(2)
                i, j = np.int32(u), np.int32(v)
                cells[p] = j * np.int32(row) + i
                turn[p], inward[p], scale[p] = u - single(i), v - single(j), exposure / (m * m)
            for p in range(count):
                cell, t = cells[p], turn[p]
                outer = table[cell] + t * (table[cell + step] - table[cell])
                inner = table[cell + row] + t * (table[cell + row + step] - table[cell + row])
                total[p] += scale[p] * (outer + inward[p] * (inner - outer))
        for p in range(count):
            gy[first + p] = total[p]
