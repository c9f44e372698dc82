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
    """What the function returned or raised. A call of `sys.exit` counts as raising."""

    returned: object = None
    error: Exception | SystemExit | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Send an error so that one which cannot be rebuilt does not break the process pool."""
        if (error := self.error) is None:
            return Call, (self.returned,)
        try:
            packed = cloudpickle.dumps(error)
        except Exception:
            packed = b""
        return _failed_call, (packed, type(error).__name__, str(error))


def _failed_call(packed: bytes, name: str, message: str) -> Call:
    try:
        error = pickle.loads(packed)
    except Exception:  # As for an exception whose constructor takes two arguments.
        error = None
    if str(error) != message or error is None:
        error = type(name, (RuntimeError,), {})(message)
    return Call(error=error)


# Takes points and a deadline by `time.monotonic`, after which no call starts. Yields the place of
# each point with its call, as they end.
Evaluate = Callable[[Sequence[Point], float], Iterator[tuple[int, Call]]]


@contextmanager
def evaluator(function: Function, workers: int, executor: Executor | None) -> Iterator[Evaluate]:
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
    for place, point in enumerate(points):
        if time.monotonic() < deadline:
            yield place, _call(function, point)


def _on_executor(
    executor: Executor, function: Function, points: Sequence[Point], deadline: float
) -> Iterator[tuple[int, Call]]:
    """An error of the executor itself is no fault of a point, and is raised after the batch."""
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
    """Worker processes, which are kept from one batch to the next."""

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
