"""The published surrogate: k-nearest IDW and the exploration objective, in one compiled pass."""

import numpy as np
from numpy.typing import NDArray

from phantomfit_common.compiled import compiled
from phantomfit_optimizer.algorithm import Array
from phantomfit_optimizer.lanes import (
    LANES,
    at_most,
    first_lane,
    least,
    load,
    minimum,
    repeat,
    save,
    where,
)

Singles = NDArray[np.float32]

# Limits on a squared distance, between which its inverse square is a normal single.
NEAREST, FARTHEST = 1e-16, 1e18
NO_SAMPLE = 1e18
TAKEN = 0x7F800000  # The bits of infinity.


class Interpolation:
    """Samples `x` (n, d) with values `f` (n, m). Points in `pending` only repel the exploration.

    `extent` is the length that counts as 1 in equation 3.7.
    """

    def __init__(
        self, x: Array, f: Array, pending: Array, *, neighbours: int, origin: Array, extent: float
    ) -> None:
        self._decay = extent**-2
        # Distances are in single precision, which is finest near the origin.
        self._origin = origin
        self._tiles = _tiles(x - origin, pending - origin)
        self._f = np.ascontiguousarray(f)
        self._neighbours = min(neighbours, len(f))

    def __call__(self, points: Array) -> Array:
        """(p, m + 1): the estimates of equations 2.1 and 3.7, then the exploration of 3.3."""
        return _evaluate(points, self._origin, self._tiles, self._f, self._neighbours, self._decay)


def _tiles(*sets: Array) -> Singles:
    """(blocks of samples, variables, LANES), flattened. Each set starts a new block."""
    padded = []
    for x in sets:
        rows = np.zeros((-(-len(x) // LANES) * LANES, x.shape[1]))
        rows[: len(x)] = np.clip(x, -1e15, 1e15)
        rows[len(x) :, 0] = NO_SAMPLE
        padded.append(rows.reshape(-1, LANES, x.shape[1]))
    tiles = np.concatenate(padded).swapaxes(1, 2).ravel()
    # Loads that straddle two cache lines cost double.
    memory = np.empty(tiles.size + 16, np.float32)
    aligned = memory[-memory.ctypes.data % 64 // 4 :][: tiles.size]
    aligned[:] = tiles
    return aligned


@compiled
def _evaluate(
    points: Array, origin: Array, tiles: Singles, f: Array, neighbours: int, decay: float
) -> Array:
    variables, objectives = points.shape[1], f.shape[1]
    blocks, valued_blocks = len(tiles) // (variables * LANES), (len(f) + LANES - 1) // LANES
    out = np.zeros((len(points), objectives + 1))
    point, squares = np.empty(variables, np.float32), np.empty(blocks * LANES, np.float32)
    by_lane, bits = np.empty(LANES, np.float32), squares.view(np.int32)
    index, nearest = np.zeros(neighbours, np.int64), np.empty(neighbours, np.float32)
    for row in range(len(points)):
        for k in range(variables):
            point[k] = min(max(points[row, k] - origin[k], -1e15), 1e15)
        crowding, closest = repeat(0), repeat(np.inf)
        for block in range(blocks):
            square = repeat(NEAREST)
            for k in range(variables):
                difference = load(tiles, (block * variables + k) * LANES) - repeat(point[k])
                square = square + difference * difference
            save(squares, block * LANES, square)
            capped = minimum(square, repeat(FARTHEST))
            crowding = crowding + repeat(1) / (capped * capped)
            if block < valued_blocks:
                closest = minimum(square, closest)
        save(by_lane, 0, crowding)
        exploration = np.float32(0)
        for lane in range(LANES):
            exploration += by_lane[lane]
        out[row, objectives] = exploration

        # The nearest sample is the least of each lane's least; then one lane is searched again.
        for n in range(neighbours):
            nearest[n] = least(closest)
            lane = first_lane(at_most(closest, repeat(nearest[n])))
            first, second = np.int64(TAKEN << 30), np.int64(TAKEN << 30)
            for block in range(valued_blocks):
                j = block * LANES + lane
                key = (np.int64(bits[np.uint64(j)]) << 30) | j
                first, second = min(first, key), min(second, max(first, key))
            index[n] = first & ((1 << 30) - 1)
            bits[index[n]] = TAKEN
            runner_up = np.int32(second >> 30).view(np.float32)
            closest = where(1 << lane, repeat(runner_up), closest)

        # Weights are relative to the nearest sample's, since exp(−d²) itself underflows.
        total = 1.0
        for n in range(1, neighbours):
            weight = np.exp(np.float32(decay) * (nearest[0] - nearest[n])) * nearest[0] / nearest[n]
            total += weight
            for k in range(objectives):
                out[row, k] += weight * (f[index[n], k] - f[index[0], k])
        for k in range(objectives):
            out[row, k] = f[index[0], k] + out[row, k] / total
    return out
