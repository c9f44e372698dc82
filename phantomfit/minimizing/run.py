"""Defines `minimize`, which proposes and evaluates batches until a stopping rule applies."""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from numbers import Real as Number
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from phantomfit.minimizing.evaluating import Call, Evaluate, evaluator
from phantomfit.minimizing.layout import Layout, Point
from phantomfit.minimizing.result import Result, Stop
from phantomfit.minimizing.search import Search, ShapeError
from phantomfit.minimizing.stopping import converged
from phantomfit.minimizing.variables import Variables
from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import BATCH_SIZE, MOST_FRUITLESS, Array, whole_number
from phantomfit_optimizer.registry import DEFAULT_ALGORITHM


def minimize(
    function: Callable[[Array], ArrayLike | None] | Callable[[dict[str, Any]], ArrayLike | None],
    bounds: ArrayLike | Variables,
    objectives: int = 2,
    budget: int = 1000,
    seed: int = 0,
    algorithm: str = DEFAULT_ALGORITHM,
    options: Mapping[str, Any] | None = None,
    initial_bounds: ArrayLike | Mapping[str, tuple[float, float]] | None = None,
    *,
    gradient: Callable[[Array], ArrayLike] | None = None,
    resume: Result | None = None,
    constraints: int = 0,
    guess: Point | Sequence[Point] | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    batch_size: int | None = None,
    callback: Callable[[Result], object] | None = None,
    progress: bool = False,
    timeout: float | None = None,
    patience: int | None = None,
    tolerance: float = 0.01,
) -> Result:
    """Minimize the `objectives` values of `function`, with at most `budget` evaluations.

    A point is infeasible if the function returns NaN, infinity or None, raises, or calls
    `sys.exit`. Such a point uses budget, and the search learns to avoid it. Ctrl-C returns the
    evaluations so far. An exception that ends the search carries them as its attribute `result`.
    Bad arguments raise `OptionError`, which is a `ValueError`.

    Args:
        function: Takes a point, and returns its objectives, followed by any constraints.
        bounds: A (low, high) pair, `Real`, `Integer`, `Categorical` or `Fixed` for each variable.
            If this is a list, the function gets an array (d,). If it is a dict, it gets a dict.
        objectives: The number m of values to minimize.
        budget: The most evaluations to make.
        seed: The random seed. On one machine, the same seed gives the same points.
        algorithm: The optimizer's name.
        options: The algorithm's options, by name.
        initial_bounds: A (low, high) pair for each variable, within which the search starts. Use it
            when the bounds are huge.
        gradient: Maps a point to its Jacobian (m, d), for the algorithms that use one. It costs no
            budget.
        resume: A result to carry on from. Its evaluations count towards the budget.
        constraints: How many values the function returns after its objectives. A point is feasible
            where each is at most 0.
        guess: A point, or a list of points, to evaluate first.
        workers: How many processes call the function at once.
        executor: A `concurrent.futures` executor to call the function on instead. It is left open.
        batch_size: How many points are proposed at a time. The default is 10, or `workers` if that
            is more.
        callback: Gets the result so far after each batch. It stops the run by returning True.
        progress: Whether to show a progress bar on standard error.
        timeout: The seconds after which no evaluation starts. Those under way finish.
        patience: Stop once this many evaluations in a row have not improved the front.
        tolerance: How far the front must move to count as improved, as a share of its extent.

    Returns:
        Every evaluation in order, with the `front` and the reason why the run `stopped`.

    Example:
        ```python
        result = minimize(lambda x: (x @ x, (x - 1) @ (x - 1)), [(-5, 5)] * 4, budget=60)
        print(result.front.f)
        ```
    """
    deadline = time.monotonic() + _at_least_zero(
        math.inf if timeout is None else timeout, "timeout"
    )
    search = Search(
        Layout(bounds, initial_bounds),
        objectives=objectives,
        constraints=constraints,
        budget=budget,
        seed=seed,
        algorithm=algorithm,
        options=options,
        guess=guess,
        resume=resume,
    )
    if gradient is not None:
        search.use_gradient(gradient)
    if callback is not None and not callable(callback):
        raise OptionError(f"callback must be callable, not {type(callback).__name__}")
    usual = max(BATCH_SIZE, whole_number(workers, "workers", least=1))
    size = usual if batch_size is None else whole_number(batch_size, "batch_size", least=1)
    if patience is not None:
        whole_number(patience, "patience", least=1)
    _at_least_zero(tolerance, "tolerance")

    def verdict() -> Stop | None:
        if callback is not None and _asks_to_stop(callback, search.result()):
            return "callback"
        if len(search.record) >= budget:
            return "budget"
        if patience is not None and converged(search.record.history.f, patience, tolerance):
            return "converged"
        return None

    with evaluator(function, workers, executor) as evaluate:
        try:
            with _bar(search, shown=progress) as advance:
                stopped = _Run(search, evaluate, advance).until(verdict, size, deadline)
            result = search.result(stopped, solved=True)
        except KeyboardInterrupt:
            warnings.warn(f"interrupted after {len(search.record)} evaluations", stacklevel=2)
            return search.result("interrupted")
        except BaseException as error:
            vars(error).setdefault("result", search.result())
            raise
    if search.errors:
        message = f"{len(search.errors)} evaluations raised and count as infeasible; the first: "
        warnings.warn(message + next(iter(search.errors.values())), stacklevel=2)
    if len(result.x) and not result.feasible.any():
        warnings.warn(f"none of the {len(result.x)} evaluations is feasible", stacklevel=2)
    return result


class _Run:
    """Runs the loop of `minimize`, which proposes, evaluates and records each batch."""

    def __init__(self, search: Search, evaluate: Evaluate, advance: Callable[[], None]) -> None:
        self._search, self._evaluate, self._advance = search, evaluate, advance
        self._start = len(search.record)
        self._fruitful = bool(np.isfinite(search.record.history.returned).any())
        self._fault: BaseException | None = None

    def until(self, verdict: Callable[[], Stop | None], size: int, deadline: float) -> Stop:
        """Run batches until `verdict`, the deadline or the space ends the run, and say why."""
        search = self._search
        stopped: Stop | None = "budget" if len(search.record) >= search.budget else None
        while stopped is None:
            if time.monotonic() >= deadline:
                return "time"
            if not len(batch := search.propose(size)):
                if search.space.discrete.all():
                    return "exhausted"
                raise RuntimeError("the algorithm proposed nothing, though nothing is pending")
            self._run_batch(batch, deadline)
            self._require_numbers()
            stopped = verdict()
        return stopped

    def _run_batch(self, batch: Array, deadline: float) -> None:
        """Evaluate a batch, and record it in order, so that timing does not change the search."""
        search, ended = self._search, dict[int, Call]()
        try:
            for place, call in self._evaluate(search.layout.points(batch), deadline):
                ended[place] = call = self._checked(call)
                self._advance()
                if isinstance(call.error, ShapeError) and not self._fruitful:
                    del ended[place]
                    raise call.error
        finally:
            for place, (outputs, error) in sorted(ended.items()):
                if error is not None:
                    search.errors[len(search.record)] = f"{type(error).__name__}: {error}"
                    self._fault = error
                search.record.append(batch[place], np.nan if error else np.asarray(outputs))

    def _checked(self, call: Call) -> Call:
        """Check a call's numbers, and copy them, since the function may reuse its array."""
        if call.error is not None:
            return call
        try:
            outputs = self._search.checked(call.returned).copy()
        except ShapeError as error:
            return Call(error=error)
        self._fruitful = self._fruitful or bool(np.isfinite(outputs).all())
        return Call(outputs)

    def _require_numbers(self) -> None:
        """Raise an error if the function has given no finite numbers after many calls."""
        search = self._search
        calls = len(search.record) - self._start
        if self._fruitful or (calls < MOST_FRUITLESS and len(search.record) < search.budget):
            return
        if self._fault and len(search.errors) == len(search.record):
            raise self._fault
        raise OptionError(
            f"the function returned no finite numbers in {calls} calls, only NaN, infinity or "
            "None. Does it return its values? If few points are feasible, give one as guess, or "
            "return by how much a point fails, as a constraint"
        ) from self._fault


def _asks_to_stop(callback: Callable[[Result], object], result: Result) -> bool:
    """Call the callback, and tell whether it returned True or raised `StopIteration`.

    Other true values do not count, since a lambda may return one by accident.
    """
    try:
        answer = callback(result)
    except StopIteration:
        return True
    return isinstance(answer, bool | np.bool_) and bool(answer)


def _at_least_zero(value: float, name: str) -> float:
    if not isinstance(value, Number) or not value >= 0:
        raise OptionError(f"{name} must be a number of at least 0, not {value!r}")
    return value


@contextmanager
def _bar(search: Search, *, shown: bool) -> Iterator[Callable[[], None]]:
    """Show a progress bar if `shown`, and provide a function that advances it by one."""
    if not shown:
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("Evaluating", total=search.budget, completed=len(search.record))
        yield lambda: bar.advance(task)
