"""Whether a search has stopped getting anywhere."""

import numpy as np

from phantomfit_optimizer.algorithm import Array
from phantomfit_optimizer.indicators import front_mask

FIRST = 30  # Feasible evaluations, whose spread is the unit where the front has no extent.


def converged(f: Array, patience: int, tolerance: float) -> bool:
    """None of the last `patience` rows of `f` (n, m) lies ahead of the front before them.

    Ahead is by more than `tolerance` times the front's extent. With nothing feasible before them,
    the search has not begun.
    """
    before, recent = f[:-patience], f[-patience:]
    if not len(earlier := before[front_mask(before)]):
        return False
    first, front = f[np.isfinite(f).all(axis=1)][:FIRST], f[front_mask(f)]
    extent = np.ptp(front, axis=0)
    extent = np.where(extent > 0, extent, np.median(first, axis=0) - front.min(axis=0))
    return all(
        (earlier <= point + tolerance * extent).all(axis=1).any()
        for point in recent[front_mask(recent)]
    )
