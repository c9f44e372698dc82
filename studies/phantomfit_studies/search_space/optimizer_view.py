"""Converts a study to the optimizer's terms: arrays over the variables that are not fixed."""

from collections.abc import Mapping, Sequence

import numpy as np

from phantomfit_optimizer.algorithm import Array, History, Space
from phantomfit_optimizer.axis import Axis, space_of
from phantomfit_studies.states import PENDING, TrialState
from phantomfit_studies.storage.records import Study, Trial, Variable


def axis_of(it: Variable) -> Axis:
    """Return the optimizer's axis for a variable, which converts values to coordinates and back."""
    ranges = it.low, it.high, it.initial_low, it.initial_high
    return Axis(*ranges, log=it.log, integer=it.integer, categorical=bool(it.choices))


def search_space(variables: Sequence[Variable], objectives: int, constraints: int = 0) -> Space:
    """Build the optimizer's space over the free variables, with these numbers of outputs."""
    return space_of([axis_of(it) for it in variables if not it.fixed], objectives, constraints)


def study_space(study: Study) -> Space:
    return search_space(study.variables, len(study.objectives), len(study.constraints))


def coordinates_of(study: Study, points: Sequence[Mapping[str, float]]) -> Array:
    """Convert n points to the optimizer's coordinates (n, d). This is the inverse of `point_of`."""
    free = [variable for variable in study.variables if not variable.fixed]
    x = np.array([[point[it.name] for it in free] for point in points], dtype=float)
    x = x.reshape(-1, len(free))
    for column, variable in enumerate(free):
        if variable.log:
            x[:, column] = list(map(axis_of(variable).coordinate, x[:, column].tolist()))
    return x


def history_of(study: Study, trials: Sequence[Trial]) -> History:
    """Build the optimizer's history, with one row for each trial.

    A failed trial counts as infeasible, so that its point is not tried again.
    """
    unknown = [np.nan] * len(study.objectives)
    f = [trial.objectives or unknown for trial in trials]
    outputs = None
    if study.constraints:
        rows = [[(it.outputs or {}).get(name, np.nan) for name in study.outputs] for it in trials]
        outputs = np.array(rows, dtype=float).reshape(-1, len(study.outputs))
    return History(
        x=coordinates_of(study, [trial.parameters for trial in trials]),
        f=np.array(f, dtype=float).reshape(-1, len(unknown)),
        evaluated=np.array([trial.state is TrialState.COMPLETED for trial in trials], dtype=bool),
        pending=np.array([trial.state in PENDING for trial in trials], dtype=bool),
        outputs=outputs,
    )


def point_of(study: Study, x: Array) -> dict[str, float]:
    """Convert the coordinates (d,) of the free variables to all of the study's parameters."""
    free = iter(x.tolist())
    return {
        it.name: it.low if it.fixed else axis_of(it).value(next(free)) for it in study.variables
    }
