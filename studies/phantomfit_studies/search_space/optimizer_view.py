"""A study as the optimizer sees it: arrays over the variables that are not fixed.

A variable on a log scale has the coordinate log(value) + `LOG_OFFSET`.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from phantomfit_optimizer.algorithm import Array, History, Space
from phantomfit_studies.states import PENDING, TrialState
from phantomfit_studies.storage.frozen_rows import Study, Trial, Variable

# Algorithms and analyses know their points again by their bits, but only values are stored. Floats
# near this offset lie 2e-13 apart, a thousand times the error of exp and log, so the way back from
# a value rounds to the very coordinate that gave it.
LOG_OFFSET = 1536.0


def coordinate(variable: Variable, value: float) -> float:
    return math.log(value) + LOG_OFFSET if variable.log else value


def search_space(variables: Sequence[Variable], objectives: int) -> Space:
    free = [variable for variable in variables if not variable.fixed]
    return Space(
        lower=np.array([coordinate(it, it.low) for it in free]),
        upper=np.array([coordinate(it, it.high) for it in free]),
        initial_lower=np.array([coordinate(it, it.initial_low) for it in free]),
        initial_upper=np.array([coordinate(it, it.initial_high) for it in free]),
        objectives=objectives,
    )


def coordinates_of(study: Study, points: Sequence[Mapping[str, float]]) -> Array:
    """(n, d), the inverse of `point_of`."""
    free = [variable for variable in study.variables if not variable.fixed]
    x = np.array([[point[it.name] for it in free] for point in points], dtype=float)
    x = x.reshape(-1, len(free))
    for column, variable in enumerate(free):
        if variable.log:
            x[:, column] = [coordinate(variable, value) for value in x[:, column].tolist()]
    return x


def history_of(study: Study, trials: Sequence[Trial]) -> History:
    """One row for each trial. A failed point counts as infeasible, so it is not tried again."""
    unknown = [np.nan] * len(study.objectives)
    f = [trial.objectives or unknown for trial in trials]
    return History(
        x=coordinates_of(study, [trial.parameters for trial in trials]),
        f=np.array(f, dtype=float).reshape(-1, len(unknown)),
        evaluated=np.array([trial.state is TrialState.COMPLETED for trial in trials], dtype=bool),
        pending=np.array([trial.state in PENDING for trial in trials], dtype=bool),
    )


def point_of(study: Study, x: Array) -> dict[str, float]:
    """All of the study's parameters, from the coordinates (d,) of those that are not fixed."""
    free = iter(x.tolist())
    return {it.name: it.low if it.fixed else _value(it, next(free)) for it in study.variables}


def _value(variable: Variable, x: float) -> float:
    if not variable.log:
        return x
    if x <= coordinate(variable, variable.low):
        return variable.low
    if x >= coordinate(variable, variable.high):
        return variable.high
    return math.exp(x - LOG_OFFSET)
