"""Runs heavy work in other processes, where it can neither stall a poll nor crash the server."""

import gc
import os
import resource
import signal
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, Concatenate, ParamSpec, TypeVar

import anyio
import anyio.to_process
from starlette.exceptions import HTTPException

from phantomfit_api.gate.limits import MB, Limits
from phantomfit_api.gate.problems import RETRY
from phantomfit_common.errors import InputError, OptionError
from phantomfit_studies.storage.database import Database

P = ParamSpec("P")
T = TypeVar("T")

MOST_WAITING = 32


class JobError(RuntimeError):
    """A task broke. The message holds nothing of its input, so it may be logged."""


class JobPool:
    """At most `slots` at once. The processes are kept between tasks, and their caches with them.

    Each imports the main script again, so that needs its `if __name__ == "__main__"`.
    """

    def __init__(self, database: Database, limits: Limits, slots: int) -> None:
        embedded = f"sqlite:///{database}"
        self._url = embedded if database.embedded else database.url.render_as_string(False)
        self._limits = limits
        self._slots = anyio.CapacityLimiter(slots)

    async def run(
        self,
        function: Callable[Concatenate[Database, P], T],
        *arguments: P.args,
        **keywords: P.kwargs,
    ) -> T:
        """Calls `function(database, ...)`, which must be at the top level of its module."""
        if self._slots.statistics().tasks_waiting >= MOST_WAITING:
            raise HTTPException(503, "the server has too much work: try again shortly", RETRY)
        job = self._url, self._limits, function, arguments, keywords
        async with self._slots:
            started = anyio.current_time()
            try:
                result: T = await anyio.to_process.run_sync(
                    _run, *job, cancellable=True, limiter=anyio.CapacityLimiter(1)
                )
            except anyio.BrokenWorkerProcess:
                if anyio.current_time() - started < (seconds := self._limits.max_task_seconds):
                    raise JobError(f"the process that ran {function.__name__} died") from None
                limit = f"{seconds} s (PHANTOMFIT_MAX_TASK_SECONDS)"
                raise InputError(f"this takes longer than the server's limit of {limit}") from None
        return result


_database = cache(Database)


def _run(
    url: str, limits: Limits, function: Callable[..., Any], arguments: Any, keywords: Any
) -> Any:
    gc.set_threshold(20_000)  # a report makes many small objects, and keeps them
    database = _database(url)
    try:
        with _confined(limits):
            return function(database, *arguments, **keywords)
    except (InputError, OptionError):
        raise
    except MemoryError:
        limit = f"{limits.max_task_mb} MB (PHANTOMFIT_MAX_TASK_MB)"
        raise InputError(f"this needs more memory than the server's limit of {limit}") from None
    except Exception as error:
        frames = "".join(traceback.format_tb(error.__traceback__))
        raise JobError(f"{type(error).__name__} in\n{frames}") from None


@contextmanager
def _confined(limits: Limits) -> Iterator[None]:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the server, which then ends us
    with suppress(ValueError):  # the system's own limit is lower
        most = resource.getrlimit(resource.RLIMIT_DATA)[1]
        resource.setrlimit(resource.RLIMIT_DATA, (limits.max_task_mb * MB, most))
    # Left unhandled, the alarm kills even compiled code, and even if the server has gone.
    signal.alarm(limits.max_task_seconds)
    # Libraries print what they read, such as names of files; and descriptor 1 carries the result.
    saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    nowhere = os.open(os.devnull, os.O_WRONLY)
    try:
        for descriptor in saved:
            os.dup2(nowhere, descriptor)
        yield
    finally:
        signal.alarm(0)
        sys.stderr.flush()
        for descriptor, copy in saved.items():
            os.dup2(copy, descriptor)
            os.close(copy)
        os.close(nowhere)
