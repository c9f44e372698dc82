"""Orders points as NSGA-II does (Deb et al. 2002): by non-domination rank, then by crowding."""

import moocore
import numpy as np
from numpy.typing import NDArray

from phantomfit_optimizer.algorithm import Array, Indices


def best_first(f: Array) -> Indices:
    """Order the rows of `f` (n, m) by rank, the least crowded first. Non-finite rows come last."""
    finite = np.isfinite(f).all(axis=1)
    rows = np.flatnonzero(finite)
    if f.shape[1] == 1:
        rows = rows[np.argsort(f[rows, 0], kind="stable")]
    elif len(rows):
        rank = moocore.pareto_rank(f[rows])
        rows = rows[np.lexsort((-crowding_distances(f[rows], rank), rank))]
    return np.concatenate([rows, np.flatnonzero(~finite)])


def crowding_distances(f: Array, rank: NDArray[np.integer]) -> Array:
    """Compute each row's crowding distance (n,) within its rank.

    It is infinite at a rank's ends.
    """
    distances = np.zeros(len(f))
    ranks = np.sort(rank)
    first, last = np.searchsorted(ranks, ranks), np.searchsorted(ranks, ranks, side="right") - 1
    place = np.arange(len(f))
    inner = place[(first < place) & (place < last)]
    for column in f.T / 2:  # Halved, so that no difference overflows.
        order = np.lexsort((column, rank))
        values = column[order]
        spans = np.maximum(values[last[inner]] - values[first[inner]], 1e-300)
        gaps = np.full(len(f), np.inf)
        gaps[inner] = (values[inner + 1] - values[inner - 1]) / spans
        distances[order] += gaps
    return distances
