"""Ends a search of a case when more trials no longer help."""

from collections.abc import Sequence

import numpy as np

from phantomfit_studies.states import PENDING
from phantomfit_studies.storage.records import Study, Trial

LEAST_GAIN = 0.005
"""The least rise in mean Dice that counts as progress. The mesh does not resolve a smaller one."""
# A search begins with random points, which seldom beat the first guess. So it runs for at least
# this many times its patience.
_LEAST_PATIENCES = 3


def reason_to_end(study: Study, trials: Sequence[Trial]) -> str | None:
    """Say why the search should end now, if it should. `trials` are all of the study's, in order.

    A search without a feasible trial goes on, since it has everything to gain.
    """
    ended = [it for it in trials if it.state not in PENDING]
    if not study.patience or len(ended) < _LEAST_PATIENCES * study.patience:
        return None
    best = np.minimum.accumulate([np.mean(it.objectives or np.inf) for it in ended])
    if not np.isfinite(best[-1]) or best[-1 - study.patience] - best[-1] >= LEAST_GAIN:
        return None
    return (
        f"The search ended after {study.planned} trials, because the last {study.patience} had "
        f"raised the best mean Dice by less than {LEAST_GAIN:g}."
    )
