"""Runs an algorithm on any Python function, in this process."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import BATCH_SIZE, Array, HasSolutions, Space, UsesGradient
from phantomfit_optimizer.growing_history import Record
from phantomfit_optimizer.indicators import front_mask
from phantomfit_optimizer.registry import DEFAULT_ALGORITHM, create_algorithm

# A function that has raised this often, and never returned, is broken and not merely fragile.
PATIENCE = 50


@dataclass(frozen=True, eq=False)
class Front:
    """The evaluations that no other dominates, by rising first objective.

    `x` is (k, d), `f` is (k, m), and `index` (k,) gives their rows in the result.
    """

    x: Array
    f: Array
    index: NDArray[np.intp]

    def __len__(self) -> int:
        return len(self.index)


@dataclass(frozen=True, eq=False)
class Result:
    """Every evaluation, in order: `x` is (n, d) and `f` is (n, m), NaN where infeasible.

    `errors` says, by row, what the function raised. `interrupted` is true after Ctrl-C.
    """

    x: Array
    f: Array
    errors: dict[int, str] = field(default_factory=dict)
    interrupted: bool = False
    _solution_rows: NDArray[np.intp] | None = field(default=None, repr=False)

    @property
    def feasible(self) -> NDArray[np.bool_]:
        return np.asarray(np.isfinite(self.f).all(axis=1))

    @cached_property
    def front(self) -> Front:
        index = np.flatnonzero(front_mask(self.f))
        index = index[np.argsort(self.f[index, 0], kind="stable")]
        return Front(self.x[index], self.f[index], index)

    @property
    def solutions(self) -> Front:
        """The answer of a set-based or niching method, in its own order; otherwise the front."""
        rows = self._solution_rows
        return self.front if rows is None else Front(self.x[rows], self.f[rows], rows)


def minimize(
    function: Callable[[Array], ArrayLike | None],
    bounds: ArrayLike,
    objectives: int = 2,
    budget: int = 1000,
    seed: int = 0,
    algorithm: str = DEFAULT_ALGORITHM,
    options: Mapping[str, Any] | None = None,
    initial_bounds: ArrayLike | None = None,
    *,
    gradient: Callable[[Array], ArrayLike] | None = None,
    resume: Result | None = None,
) -> Result:
    """Minimize the `objectives` values of `function` over a box, with `budget` evaluations.

    `bounds` holds a (low, high) pair for each variable; `initial_bounds` says where to start when
    they are huge. A point is infeasible if the function returns NaN, infinity or None, or raises:
    it uses budget, and the search learns to avoid it. Only a function that does nothing but raise
    has its exception passed on. `gradient` maps a point to its Jacobian (m, d), for the algorithms
    that use one, and costs no budget.

    Ctrl-C returns the evaluations so far. Give a result as `resume` to carry on from it; its
    evaluations count towards the budget. If the algorithm itself fails, its exception carries the
    evaluations as `result`. Bad arguments raise `OptionError`, a `ValueError`.
    """
    if not callable(function):
        raise OptionError(f"function must be callable, not {type(function).__name__}")
    space = Space.from_bounds(bounds, objectives, initial_bounds)
    search = create_algorithm(algorithm, space, budget=budget, seed=seed, options=options)
    if gradient is not None:
        if not callable(gradient):
            raise OptionError(f"gradient must be callable, not {type(gradient).__name__}")
        if not isinstance(search, UsesGradient):
            raise OptionError(f"{algorithm} does not use gradients: choose uhv-adam or uhv-hybrid")
        search.use_gradient(gradient)
    run = _Run(function, space, resume)
    try:
        while (left := budget - len(run.record)) > 0:
            batch = search.propose(run.record.history, min(BATCH_SIZE, left))
            if not len(batch):
                raise RuntimeError(f"{algorithm} proposed nothing, though nothing is pending")
            for point in batch:
                run.evaluate(point, last=len(run.record) + 1 == budget)
        rows = search.solutions(run.record.history) if isinstance(search, HasSolutions) else None
    except KeyboardInterrupt:
        warnings.warn(f"interrupted after {len(run.record)} evaluations", stacklevel=2)
        return run.result(interrupted=True)
    except Exception as error:
        vars(error).setdefault("result", run.result())
        raise
    if run.errors:
        message = f"{len(run.errors)} evaluations raised and count as infeasible; the first: "
        warnings.warn(message + next(iter(run.errors.values())), stacklevel=2)
    return replace(run.result(), _solution_rows=rows)


class _Run:
    def __init__(
        self, function: Callable[[Array], ArrayLike | None], space: Space, resume: Result | None
    ) -> None:
        self.function = function
        self.objectives = space.objectives
        self.record = Record(space)
        self.errors: dict[int, str] = {}
        if resume is not None:
            x, f = np.asarray(resume.x, dtype=np.float64), np.asarray(resume.f, dtype=np.float64)
            if x.shape[1:] != (space.variables,) or f.shape != (len(x), space.objectives):
                raise OptionError("the result to resume has other variables or objectives")
            if not np.isfinite(x).all():
                raise OptionError("the result to resume holds points that are not finite")
            self.errors |= resume.errors
            for point, values in zip(x, f, strict=True):
                self.record.append(point, values)

    def evaluate(self, point: Array, *, last: bool) -> None:
        row = len(self.record)
        never_returned = len(self.errors) == row
        try:
            values = self._checked(self.function(point.copy()))
        except Exception as error:
            misshapen = isinstance(error, _ShapeError) and not self.record.history.evaluated.any()
            if misshapen or (never_returned and (last or row + 1 >= PATIENCE)):
                raise
            self.errors[row] = f"{type(error).__name__}: {error}"
            values = np.full(self.objectives, np.nan)
        self.record.append(point, values)

    def _checked(self, returned: ArrayLike | None) -> Array:
        try:
            values = np.asarray(np.nan if returned is None else returned, dtype=np.float64).ravel()
        except (TypeError, ValueError):
            raise _ShapeError(f"the function must return numbers, not {returned!r}") from None
        if len(values) == 1 and not np.isfinite(values[0]):
            return np.full(self.objectives, np.nan)
        if len(values) != self.objectives:
            raise _ShapeError(
                f"the function returned {len(values)} values, but objectives={self.objectives}"
            )
        return values

    def result(self, *, interrupted: bool = False) -> Result:
        history = self.record.history
        return Result(history.x.copy(), history.f.copy(), dict(self.errors), interrupted)


class _ShapeError(OptionError):
    """The function returned something other than one number for each objective."""
