"""Calls the user's function on a batch: here, in worker processes, or on the user's executor."""

import os
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, wait
from contextlib import contextmanager
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple

import cloudpickle

from phantomfit.minimizing.layout import Point
from phantomfit_common.calling import Caller, CallerPool
from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import whole_number

Function = Callable[[Point], Any]


class Call(NamedTuple):
    """Holds what the function returned or raised. A call of `sys.exit` counts as raising."""

    returned: object = None
    error: Exception | SystemExit | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle an error apart, so that one that cannot be unpickled does not break the pool."""
        if (error := self.error) is None:
            return Call, (self.returned,)
        try:
            packed = cloudpickle.dumps(error)
        except Exception:
            packed = b""
        return _failed_call, (packed, type(error).__name__, str(error))


def _failed_call(packed: bytes, name: str, message: str) -> Call:
    """Unpickle a call's error, or else stand in for it with one of the same name and message."""
    try:
        error = pickle.loads(packed)
    except Exception:  # As for an exception whose constructor takes two arguments.
        error = None
    if str(error) != message or error is None:
        error = type(name, (RuntimeError,), {})(message)
    return Call(error=error)


# Takes points and a deadline by `time.monotonic`, after which no call starts. Yields each point's
# index with its call, in the order in which the calls end.
Evaluate = Callable[[Sequence[Point], float], Iterator[tuple[int, Call]]]


@contextmanager
def evaluator(function: Function, workers: int, executor: Executor | None) -> Iterator[Evaluate]:
    """Provide a function that evaluates batches: on the executor, in processes, or here."""
    if not callable(function):
        raise OptionError(f"function must be callable, not {type(function).__name__}")
    if executor is not None:
        if not hasattr(executor, "submit"):
            raise OptionError("executor needs the submit method of a concurrent.futures executor")
        yield lambda points, deadline: _on_executor(executor, function, points, deadline)
    elif whole_number(workers, "workers", least=1) == 1:
        yield lambda points, deadline: _here(function, points, deadline)
    else:
        processes = _Processes(function, workers)
        try:
            yield processes.evaluate
        finally:
            processes.close()


def _call(function: Function, point: Point) -> Call:
    try:
        return Call(function(point))
    except (Exception, SystemExit) as error:
        return Call(error=error)


def _here(
    function: Function, points: Sequence[Point], deadline: float
) -> Iterator[tuple[int, Call]]:
    """Evaluate the points one by one in this process."""
    for place, point in enumerate(points):
        if time.monotonic() < deadline:
            yield place, _call(function, point)


def _on_executor(
    executor: Executor, function: Function, points: Sequence[Point], deadline: float
) -> Iterator[tuple[int, Call]]:
    """Evaluate the points on the user's executor.

    An error of the executor itself is not a point's fault, so it is raised after the batch.
    """
    running = {executor.submit(_call, function, it): place for place, it in enumerate(points)}
    broken = None
    try:
        while running:
            if (left := deadline - time.monotonic()) <= 0:
                running = {it: place for it, place in running.items() if not it.cancel()}
            for future in wait(running, min(left, 1e6) if left > 0 else None, FIRST_COMPLETED).done:
                place = running.pop(future)
                if future.exception() is None:
                    yield place, future.result()
                broken = broken or future.exception()
    finally:
        for future in running:
            future.cancel()
    if broken:
        raise broken


class _Processes:
    """Evaluates points in worker processes, which are kept from one batch to the next."""

    def __init__(self, function: Function, count: int) -> None:
        try:
            cloudpickle.dumps(function)
        except Exception as error:
            raise OptionError(
                f"the function cannot be sent to worker processes ({error}): "
                "give executor=ThreadPoolExecutor() instead"
            ) from None
        self._function = function
        self._pool = CallerPool(count, lambda: Caller(os.environ, users_modules=True))

    def evaluate(self, points: Sequence[Point], deadline: float) -> Iterator[tuple[int, Call]]:
        in_time = takewhile(lambda _: time.monotonic() < deadline, points)
        for place, answer in self._pool.each(partial(_call, self._function, it) for it in in_time):
            yield (
                place,
                Call(error=answer.error)
                if isinstance(answer.error, Exception)
                else answer.result(),
            )

    def close(self) -> None:
        self._pool.close()
