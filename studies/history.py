"""A study as the optimizer sees it: arrays over the variables that are not fixed."""

from collections.abc import Sequence

import numpy as np

from optimizer.algorithm import Array, History, Space
from studies.records import Study, Trial, Variable
from studies.states import PENDING, TrialState


def search_space(variables: Sequence[Variable], objectives: int) -> Space:
    free = [variable for variable in variables if not variable.fixed]
    return Space(
        lower=np.array([it.low for it in free]),
        upper=np.array([it.high for it in free]),
        initial_lower=np.array([it.initial_low for it in free]),
        initial_upper=np.array([it.initial_high for it in free]),
        objectives=objectives,
    )


def history_of(study: Study, trials: Sequence[Trial]) -> History:
    """One row for each trial. A failed point counts as infeasible, so it is not tried again."""
    names = [variable.name for variable in study.variables if not variable.fixed]
    unknown = [np.nan] * len(study.objectives)
    x = [[trial.parameters[name] for name in names] for trial in trials]
    f = [trial.objectives or unknown for trial in trials]
    return History(
        x=np.array(x, dtype=float).reshape(-1, len(names)),
        f=np.array(f, dtype=float).reshape(-1, len(unknown)),
        evaluated=np.array([trial.state is TrialState.COMPLETED for trial in trials], dtype=bool),
        pending=np.array([trial.state in PENDING for trial in trials], dtype=bool),
    )


def point_of(study: Study, x: Array) -> dict[str, float]:
    """All of the study's parameters, from values (d,) of those that are not fixed."""
    free = iter(x.tolist())
    return {it.name: it.low if it.fixed else next(free) for it in study.variables}
