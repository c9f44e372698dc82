"""The published surrogate: k-nearest IDW and the exploration objective, in one compiled pass."""

import numpy as np
from numpy.typing import NDArray

from optimizer.algorithm import Array
from optimizer.compiled import kernel

Singles = NDArray[np.float32]

# Limits on a squared distance, between which its inverse square is a normal single.
NEAREST, FARTHEST = 1e-16, 1e18
# Samples lie in tiles of fixed size, so that the loops over them unroll into vector registers.
LANES, STRIDE = 64, 10
NO_SAMPLE = 1e18
TAKEN = 0x7FFFFFFF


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
    """(groups of variables, blocks of samples, STRIDE, LANES). Each set starts a new block."""
    groups, padded = -(-sets[0].shape[1] // STRIDE), []
    for x in sets:
        rows = np.zeros((-(-len(x) // LANES) * LANES, groups * STRIDE))
        rows[: len(x), : x.shape[1]] = np.clip(x, -1e15, 1e15)
        rows[len(x) :, 0] = NO_SAMPLE
        padded.append(rows)
    tiles = np.vstack(padded).reshape(-1, LANES, groups, STRIDE).transpose(2, 0, 3, 1)
    # Loads that straddle two cache lines cost double.
    memory = np.empty(tiles.size + 16, np.float32)
    aligned = memory[-memory.ctypes.data % 64 // 4 :][: tiles.size].reshape(tiles.shape)
    aligned[:] = tiles
    return aligned


@kernel
def _evaluate(
    points: Array, origin: Array, tiles: Singles, f: Array, neighbours: int, decay: float
) -> Array:
    groups, blocks, objectives = len(tiles), tiles.shape[1], f.shape[1]
    valued_blocks = (len(f) + LANES - 1) // LANES
    out, flat = np.zeros((len(points), objectives + 1)), tiles.reshape(-1)
    point, squares = np.zeros(groups * STRIDE, np.float32), np.empty(blocks * LANES, np.float32)
    # Positive floats order as their bits do, and minima of integers vectorize.
    bits, least = squares.view(np.int32), np.empty(LANES, np.int32)
    crowding = np.empty(LANES, np.float32)
    index, nearest = np.zeros(neighbours, np.int64), np.empty(neighbours, np.float32)
    for row in range(len(points)):
        for k in range(points.shape[1]):
            point[k] = min(max(points[row, k] - origin[k], -1e15), 1e15)
        for group in range(groups):
            _add_squares(flat, group * blocks, point, group * STRIDE, squares, crowding)
        exploration = np.float32(0)
        for lane in range(LANES):
            exploration += crowding[lane]
        out[row, objectives] = exploration

        # The nearest sample is the least of each lane's least; then one lane is searched again.
        for lane in range(LANES):
            least[lane] = TAKEN
        for block in range(valued_blocks):
            for lane in range(LANES):
                least[lane] = min(least[lane], bits[np.uint64(block * LANES + lane)])
        for n in range(neighbours):
            # The lane takes the last six bits, so distances within 4e-6 of each other tie.
            winner = np.int32(TAKEN)
            for lane in range(LANES):
                winner = min(winner, np.int32((least[lane] & -LANES) | lane))
            lane, first, second = int(winner & (LANES - 1)), np.int64(1 << 62), np.int64(1 << 62)
            for block in range(valued_blocks):
                j = block * LANES + lane
                key = (np.int64(bits[np.uint64(j)]) << 30) | j
                first, second = min(first, key), min(second, max(first, key))
            index[n] = first & ((1 << 30) - 1)
            nearest[n] = squares[index[n]]
            bits[index[n]], least[lane] = TAKEN, min(int(second >> 30), TAKEN)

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


@kernel
def _add_squares(
    tiles: Singles, tile: int, point: Singles, k: int, squares: Singles, crowding: Singles
) -> None:
    """Add the squared differences in variables k to k + 9; the first ten start the sums.

    `crowding` gets each lane's sum of inverse squares, whose divisions cost nothing in this loop.
    """
    for lane in range(LANES):
        crowding[lane] = 0
    p = point[k : k + STRIDE]
    held = (p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7], p[8], p[9])
    for block in range(len(squares) // LANES):
        start = (tile + block) * STRIDE * LANES
        for lane in range(LANES):
            j = np.uint64(block * LANES + lane)
            total = squares[j] if k else np.float32(NEAREST)
            for i in range(STRIDE):
                difference = tiles[np.uint64(start + i * LANES + lane)] - held[i]
                total += difference * difference
            squares[j] = total
            capped = min(total, np.float32(FARTHEST))
            crowding[lane] += np.float32(1) / (capped * capped)
