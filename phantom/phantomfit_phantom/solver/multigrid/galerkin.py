"""Computes a coarser level's stiffness Pᵀ A P from the finer A and the interpolation P.

A symmetric matrix of 3 × 3 blocks is kept as its `diagonal` D (n, 9) and the `blocks` L (e, 9)
below that. With H = Pᵀ (L + D/2) P, the product is H + Hᵀ.
"""

import numpy as np
from scipy import sparse

from phantomfit_anatomy.grid import Indices
from phantomfit_common.compiled import compiled_fast
from phantomfit_common.cores import given_threads, side_by_side
from phantomfit_phantom.meshing.vectors import Singles
from phantomfit_phantom.solver.multigrid.levels import Level, Rows

_TRANSPOSED = np.arange(9).reshape(3, 3).T.ravel()


class Galerkin:
    """The product Pᵀ A P from the finer level `below` to `level`, with its sparsity precomputed."""

    def __init__(self, below: Level, level: Level) -> None:
        spread, count = level.interpolation, len(level.heights)
        assert spread is not None
        own = sparse.eye_array(len(below.heights), dtype=np.float32, format="csr")
        self._lower, self._own = Rows.of(below.lower), Rows.of(own / 2)
        self._spread, self._gather = Rows.of(spread), Rows.of(spread.T.tocsr())
        self._half = Rows.of(((below.lower + own) @ spread).sign())
        whole = level.lower + level.lower.T + sparse.eye_array(count, format="csr")
        whole.sort_indices()
        self._whole, self._count = Rows.of(whole), count
        keys = np.ravel_multi_index(whole.nonzero(), whole.shape)
        ends = np.vstack([np.arange(count).repeat(2).reshape(-1, 2), level.edges]).T
        self._slots, self._mirrored = (
            np.searchsorted(keys, np.ravel_multi_index(tuple(it), whole.shape))
            for it in (ends, ends[::-1])
        )

    def __call__(self, diagonal: Singles, blocks: Singles) -> tuple[Singles, Singles]:
        """Return the coarser level's diagonal (n, 9) and lower blocks (e, 9) from the finer's."""
        half = np.zeros((len(self._half.columns), 9), np.float32)
        whole = np.zeros((len(self._whole.columns), 9), np.float32)
        threads = given_threads()

        def right(who: int) -> None:
            for left, values in ((self._lower, blocks), (self._own, diagonal)):
                _multiply(who, threads, left, self._spread, values, True, self._half, half)

        def left(who: int) -> None:
            _multiply(who, threads, self._gather, self._half, half, False, self._whole, whole)

        side_by_side(right, range(threads))
        side_by_side(left, range(threads))
        both = whole.take(self._slots, 0) + whole.take(self._mirrored, 0).take(_TRANSPOSED, 1)
        return both[: self._count], both[self._count :]


@compiled_fast
def _multiply(
    who: int,
    threads: int,
    left: Rows,
    right: Rows,
    blocks: Singles,
    of_left: bool,
    pattern: Rows,
    product: Singles,
) -> None:
    """Add this thread's rows of `left` × `right` to `product`, whose sparsity is `pattern`.

    The `blocks` (e, 9) are the entries of `left` if `of_left` is set, and otherwise of `right`.
    """
    count = len(left.starts) - 1
    slots: Indices = np.empty(len(pattern.columns), np.uint32)  # by column
    for i in range(count * who // threads, count * (who + 1) // threads):
        for at in range(pattern.starts[i], pattern.starts[i + 1]):
            slots[pattern.columns[at]] = at
        for a in range(left.starts[i], left.starts[i + 1]):
            k = np.intp(left.columns[a])
            for b in range(right.starts[k], right.starts[k + 1]):
                weight = left.weights[a] * right.weights[b]
                source, slot = a if of_left else b, slots[right.columns[b]]
                for entry in range(9):
                    product[slot, entry] += weight * blocks[source, entry]
