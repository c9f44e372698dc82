"""Chooses whether the global or the local search proposes a batch of the default preset."""

from collections.abc import Collection

import numpy as np
from threadpoolctl import ThreadpoolController

from phantomfit_optimizer.algorithm import BATCH_SIZE, Array, History, Space
from phantomfit_optimizer.algorithms.idw_saea import local_search
from phantomfit_optimizer.algorithms.idw_saea.global_model import search

DESIGN_SHARE = 0.2  # The share of the budget that limits an initial design of several batches.
# After a failure, points are random until there are this many results, or five times as many
# failures.
LEAST_RESULTS = 8
# From this many results on, the local search is about as good, and faster. With many objectives
# that is sooner, since hypervolume then draws the global search to the front's edges.
GLOBAL_RESULTS, GLOBAL_RESULTS_IF_MANY, MANY_OBJECTIVES = 200, 50, 4

_THREADS = ThreadpoolController()


def initial_points(variables: int, budget: int) -> int:
    """Choose the size of the initial design: about two points per variable, in whole batches.

    It is small because the surrogate places further points better.
    """
    batches = min(variables / 5, 4, DESIGN_SHARE * budget / BATCH_SIZE)
    return int(min(BATCH_SIZE * max(round(batches), 1), max(budget / 2, 3)))


def propose(
    space: Space,
    history: History,
    count: int,
    rng: np.random.Generator,
    without: Collection[str],
    budget: int,
) -> Array:
    """Propose up to `count` points. The history must hold at least one result."""
    results = np.isfinite(history.returned).all(axis=1).sum()
    failures = len(history) - history.pending.sum() - results
    if results < LEAST_RESULTS and 0 < failures < 5 * LEAST_RESULTS:
        return history.x[:0]
    enough = GLOBAL_RESULTS if space.objectives < MANY_OBJECTIVES else GLOBAL_RESULTS_IF_MANY
    # One thread is faster at these sizes, and gives the same sums on every machine size.
    with _THREADS.limit(limits=1, user_api="blas"):
        # The local search knows only real variables and plain objectives.
        if space.needs or (results < enough and "global-model" not in without):
            left = budget - len(history)
            last = 0 < left * results / (results + failures) <= max(count, BATCH_SIZE)
            return search.propose(space, history, count, rng, without, last=last)
        return local_search.propose(space, history, count, rng, without)
