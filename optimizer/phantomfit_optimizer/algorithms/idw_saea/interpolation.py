"""The published surrogate: inverse distance weighting (IDW) of the k nearest samples.

One compiled pass computes both that estimate and the exploration objective.
"""

import numpy as np

from phantomfit_common.compiled import compiled
from phantomfit_optimizer.algorithm import Array
from phantomfit_optimizer.mamalgam.distances import PLACE, Columns, key, least, squares_to

# Squared distances are kept within these limits, so that their inverse squares neither overflow nor
# underflow in single precision.
NEAREST, FARTHEST = 1e-16, 1e18
MOST_OFFSET = 1e15  # Coordinates are clipped to this, which keeps their squares finite.
NO_SAMPLE = 1e18  # The first coordinate of padding, which puts it beyond any sample.
LANES = 64  # Samples come in blocks of this many, which fill whole vector registers.


class Interpolation:
    """An IDW surrogate of the values `f` (n, m) at the samples `x` (n, d).

    Points in `pending` count only in the exploration objective. `extent` is the length that counts
    as 1 in equation 3.7.
    """

    def __init__(
        self, x: Array, f: Array, pending: Array, *, neighbours: int, origin: Array, extent: float
    ) -> None:
        self._decay = extent**-2
        # Distances are in single precision, which is finest near the origin.
        self._origin = origin
        self._samples = _padded_columns(x - origin, pending - origin)
        self._work = _aligned(np.zeros((self._samples.shape[1] // LANES + 2, LANES)))
        self._f = np.ascontiguousarray(f)
        self._neighbours = min(neighbours, len(f))

    def __call__(self, points: Array) -> Array:
        """Estimate the objectives at `points` (p, d), and append the exploration objective.

        The result is (p, m + 1). The estimates follow equations 2.1 and 3.7, and the exploration
        objective follows equation 3.3.
        """
        return _evaluate(
            points, self._origin, self._samples, self._f, self._neighbours, self._decay, self._work
        )


def _padded_columns(*sets: Array) -> Columns:
    """Store sets of points as the columns of one array, padding each set to whole blocks."""
    padded = []
    for x in sets:
        rows = np.zeros((-(-len(x) // LANES) * LANES, x.shape[1]))
        rows[: len(x)] = np.clip(x, -MOST_OFFSET, MOST_OFFSET)
        rows[len(x) :, 0] = NO_SAMPLE
        padded.append(rows)
    return _aligned(np.concatenate(padded).T)


def _aligned(values: Array) -> Columns:
    """Copy to single precision on a 64-byte boundary. A load across cache lines costs double."""
    memory = np.empty(values.size + 16, np.float32)
    aligned = memory[-memory.ctypes.data % 64 // 4 :][: values.size].reshape(values.shape)
    aligned[:] = values
    return aligned


@compiled
def _evaluate(
    points: Array,
    origin: Array,
    samples: Columns,
    f: Array,
    neighbours: int,
    decay: float,
    work: Columns,
) -> Array:
    """Compute the estimates and the exploration objective (p, m + 1) at `points` (p, d).

    `work` (blocks + 2, LANES) is scratch space for the squared distances, and for each lane's sum
    and minimum.
    """
    objectives, valued_blocks = f.shape[1], (len(f) + LANES - 1) // LANES
    out = np.zeros((len(points), objectives + 1))
    by_block, crowding, closest = work[:-2], work[-2], work[-1]
    squares, bits, closest_bits = by_block.reshape(-1), work.view(np.int32), closest.view(np.int32)
    point = np.empty((len(origin), 1), np.float32)
    index, nearest = np.zeros(neighbours, np.int64), np.empty(neighbours, np.float32)
    for row in range(len(out)):
        for k in range(len(origin)):
            point[k, 0] = min(max(points[row, k] - origin[k], -MOST_OFFSET), MOST_OFFSET)
        squares_to(samples, point, 0, NEAREST, squares)
        for lane in range(LANES):
            crowding[lane], closest[lane] = 0, np.inf
        for block in range(len(by_block)):
            for lane in range(LANES):
                capped = min(by_block[block, lane], np.float32(FARTHEST))
                crowding[lane] += np.float32(1) / (capped * capped)
        for block in range(valued_blocks):
            for lane in range(LANES):
                closest_bits[lane] = min(closest_bits[lane], bits[block, lane])
        exploration = np.float32(0)
        for lane in range(LANES):
            exploration += crowding[lane]
        out[row, objectives] = exploration

        # The nearest sample is the least of each lane's least; then one lane is searched again.
        for n in range(neighbours):
            lane = least(closest)
            first = second = key(np.inf, 0)
            for block in range(valued_blocks):
                other = key(by_block[block, lane], block * LANES + lane)
                first, second = min(first, other), min(second, max(first, other))
            nearest[n], index[n] = closest[lane], first & PLACE
            squares[index[n]], closest[lane] = np.inf, np.int32(second >> 32).view(np.float32)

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
