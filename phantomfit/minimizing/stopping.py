"""Decides whether a search has converged."""

import numpy as np

from phantomfit_optimizer.algorithm import Array
from phantomfit_optimizer.indicators import front_mask

# Where the front has no extent, the spread of this many first feasible evaluations is the scale.
FIRST = 30


def converged(f: Array, patience: int, tolerance: float) -> bool:
    """Tell whether none of the last `patience` rows of `f` (n, m) improves on the earlier front.

    A row must improve by more than `tolerance` times the front's extent. If no earlier row is
    feasible, the search has not converged.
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
