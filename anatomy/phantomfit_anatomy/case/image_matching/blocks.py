"""Correlates overlapping blocks of two scans' features, for every shift within a reach."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from phantomfit_anatomy.case.image_matching.features import Singles
from phantomfit_anatomy.grid import Array, Grid, Indices
from phantomfit_common.compiled import compiled
from phantomfit_common.cores import side_by_side

CELL = 4
"""Blocks lie this many voxels apart, and are twice as wide."""

# A block with less than this share of usable voxels has its correlation scaled down.
_USABLE_SHARE = 0.6
# How strongly a block is drawn to its neighbours' shift in each round, as the correlation that a
# difference of one voxel costs. The cost grows with the square of the difference.
_COUPLINGS = (0.001, 0.003, 0.01, 0.03)
# Shifts whose correlation is this much below the best count less by a factor of e.
_SOFTNESS = 0.04


def block_grid(grid: Grid) -> Grid:
    """Return the grid whose voxel centres are the centres of this grid's blocks."""
    i, j, k = (size // CELL - 1 for size in grid.shape)
    return Grid(grid.to_world(np.full(3, CELL - 0.5)), CELL * grid.axes, (i, j, k))


def block_sums(values: Array) -> Array:
    """Sum values (i, j, k, v) over each block."""
    i, j, k = (size // CELL for size in values.shape[:3])
    cells = values[: CELL * i, : CELL * j, : CELL * k].reshape(i, CELL, j, CELL, k, CELL, -1)
    return _joined(cells.sum(axis=(1, 3, 5)))


def shifts_within(reach: int) -> Indices:
    """List all shifts (s, 3) of up to `reach` voxels along each axis."""
    return np.argwhere(np.ones([2 * reach + 1] * 3)) - reach


def correlations(fixed: Singles, moving: Singles, reach: int) -> Singles:
    """Correlate each block of `fixed` with `moving` at each shift, giving scores (i, j, k, s)."""
    shifts, cells = shifts_within(reach), np.array(fixed.shape[1:]) // CELL
    moving = np.pad(moving, ((0, 0), *[(reach, reach)] * 3))

    def products(first: Singles, second: Singles) -> Singles:
        sums = np.empty((*cells, len(shifts)), np.float32)
        side_by_side(
            lambda i: _cell_products(first, second, shifts + reach, i, sums), range(len(sums))
        )
        return _joined(sums)

    # Each side's energy counts only where the other is usable too.
    own, other = (np.sum(it**2, axis=0, keepdims=True) for it in (fixed, moving))
    energy = products(own, np.sign(other))
    energy *= products(np.sign(own), other)
    least = np.float32(_USABLE_SHARE * len(fixed) * (2 * CELL) ** 3)
    return np.asarray(products(fixed, moving) / np.maximum(np.sqrt(energy), least))


def smooth_shifts(scores: Singles, reach: int) -> Array:
    """Choose shifts (i, j, k, 3), in voxels, that correlate well and agree with their neighbours.

    Choosing the best shifts alternates with smoothing them (Steinbrücker et al. 2009).
    """
    shifts, widths = shifts_within(reach).astype(np.float32), (0.6, 0.6, 0.6, 0)
    scores = ndimage.gaussian_filter(scores, (0.5, 0.5, 0.5, 0))
    smooth = np.zeros((*scores.shape[:3], 3), np.float32)
    for coupling in (0.0, *_COUPLINGS):
        closeness = 2 * smooth @ shifts.T - np.sum(shifts**2, axis=1)
        best = np.argmax(coupled := scores + np.float32(coupling) * closeness, axis=3)
        weights = np.take_along_axis(scores, best[..., None], 3).clip(0.01) ** 4
        # A whole voxel is too coarse a step, so the shifts round the best one are averaged.
        near = np.exp((coupled - coupled.max(axis=3, keepdims=True)) / _SOFTNESS)
        smooth = ndimage.gaussian_filter(weights * (near @ shifts) / near.sum(3)[..., None], widths)
        smooth /= ndimage.gaussian_filter(weights, widths)
    return np.asarray(smooth, float)


def peaks(scores: Singles, reach: int) -> tuple[Array, Array, Array]:
    """Return each block's best correlation (n,), its shift (n, 3) and the curvature (n, 3, 3).

    `scores` is (n, s). Shifts are in fractions of a voxel, from a parabola through the best one and
    its neighbours. A block whose best shift lies at the end of the reach has a correlation of 0.
    """
    best, side = shifts_within(reach)[scores.argmax(axis=1)], 2 * reach + 1
    middle, rows = np.clip(best, 1 - reach, reach - 1), np.arange(len(scores))

    def at(step: Indices) -> Array:
        return np.asarray(scores[rows, (middle + step + reach) @ [side**2, side, 1]], float)

    axes = np.eye(3, dtype=np.int64)
    top, slope = at(0 * axes[0]), np.column_stack([at(it) - at(-it) for it in axes]) / 2
    curvature = np.empty((len(scores), 3, 3))
    for (m, a), (n, b) in itertools.product(enumerate(axes), repeat=2):
        curvature[:, m, n] = (
            2 * top - at(a) - at(-a)
            if m == n
            else (at(a - b) + at(b - a) - at(a + b) - at(-a - b)) / 4
        )
    sizes, directions = np.linalg.eigh(curvature)
    curvature = (directions * sizes.clip(1e-3)[:, None]) @ directions.transpose(0, 2, 1)
    step = np.linalg.solve(curvature, slope[..., None])[..., 0].clip(-1, 1)
    height = top + np.sum(step * slope, axis=1) / 2
    return height * (best == middle).all(axis=1), middle + step, curvature


def _joined(cells: NDArray[Any]) -> NDArray[Any]:
    """Turn sums over cells into sums over blocks, each of which has 2 × 2 × 2 cells."""
    cells = cells[1:] + cells[:-1]
    cells = cells[:, 1:] + cells[:, :-1]
    return np.asarray(cells[:, :, 1:] + cells[:, :, :-1])


@compiled
def _cell_products(fixed: Singles, moving: Singles, shifts: Indices, i: int, sums: Singles) -> None:
    """Sum the features' products over each cell with this first index, for each of the shifts."""
    row = np.empty(CELL * sums.shape[2], np.float32)
    for j in range(sums.shape[1]):
        for s in range(len(shifts)):
            row[:] = 0
            for feature in range(len(fixed)):
                for x in range(CELL * i, CELL * i + CELL):
                    for y in range(CELL * j, CELL * j + CELL):
                        own = fixed[feature, x, y]
                        other = moving[feature, x + shifts[s, 0], y + shifts[s, 1], shifts[s, 2] :]
                        for z in range(len(row)):
                            row[z] += own[z] * other[z]
            for k in range(sums.shape[2]):
                total = np.float32(0)
                for z in range(CELL * k, CELL * k + CELL):
                    total += row[z]
                sums[i, j, k, s] = total
