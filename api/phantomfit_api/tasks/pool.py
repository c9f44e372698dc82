"""Runs heavy work in other processes, where it can neither stall a poll nor crash the server."""

import gc
import os
import subprocess
import traceback
from collections.abc import Callable
from functools import cache, partial
from typing import Any, Concatenate, ParamSpec, TypeVar

import anyio
import anyio.to_thread
from starlette.exceptions import HTTPException

from phantomfit_api.gate.limits import Limits
from phantomfit_api.gate.problems import RETRY
from phantomfit_api.gate.requester import requesting_projects
from phantomfit_api.tasks.fair_slots import FairSlots
from phantomfit_common.arguments import spelling_arguments
from phantomfit_common.calling import Answer, Caller, ProcessDied
from phantomfit_common.errors import InputError, OptionError
from phantomfit_studies.storage.database import Database

P = ParamSpec("P")
T = TypeVar("T")

MOST_WAITING = 32
"""The number of tasks that each project may have waiting."""


class TaskError(RuntimeError):
    """A task failed unexpectedly. The message holds none of its input, so it may be logged."""


class TaskPool:
    """Runs at most `slots` tasks at once. The processes are kept, and their caches with them.

    Each project waits in a queue of its own, and the projects take turns.
    """

    def __init__(self, database: Database, limits: Limits, slots: int) -> None:
        embedded = f"sqlite:///{database}"
        self._url = embedded if database.embedded else database.url.render_as_string(False)
        self._limits = limits
        self._slots = FairSlots(slots)
        self._idle: list[Caller] = []

    async def run(
        self,
        function: Callable[Concatenate[Database, P], T],
        *arguments: P.args,
        **keywords: P.kwargs,
    ) -> T:
        """Call `function(database, ...)` in a task process, and return its result.

        `function` must be defined at the top level of its module. Exceeding the limit on time or
        memory raises `InputError`, and a crash raises `TaskError`.
        """
        projects = requesting_projects()
        if self._slots.waiting(projects) >= MOST_WAITING:
            cause = f"your project has {MOST_WAITING} requests waiting already: try again shortly"
            raise HTTPException(503, cause, RETRY)
        task = partial(_run, self._url, self._limits, function, arguments, keywords)
        async with self._slots.slot(projects):
            self._idle = [it for it in self._idle if it.is_alive]
            caller = self._idle.pop() if self._idle else self._new_caller()
            try:
                answer = await anyio.to_thread.run_sync(
                    self._call,
                    caller,
                    task,
                    abandon_on_cancel=True,
                    limiter=anyio.CapacityLimiter(1),
                )
            except BaseException:
                caller.interrupt()
                raise
            self._idle.append(caller)
        if isinstance(answer.error, TimeoutError):
            limit = f"{self._limits.max_task_seconds} s (PHANTOMFIT_MAX_TASK_SECONDS)"
            raise InputError(f"this takes longer than the server's limit of {limit}")
        if isinstance(answer.error, ProcessDied):
            raise TaskError(f"the process that ran {function.__name__} died")
        result: T = answer.result()
        return result

    def _new_caller(self) -> Caller:
        # Discard the output, since libraries print what they read, such as the names of files.
        return Caller(os.environ, subprocess.DEVNULL, memory_mb=self._limits.max_task_mb)

    def _call(self, caller: Caller, task: Callable[[], object]) -> Answer:
        caller.start(task, timed=True)
        return caller.answer(self._limits.max_task_seconds)


def as_field(name: str, value: object = None) -> str:
    """Spell an operation's argument as a field of a request."""
    if name == "backward":
        return "forward=false"
    if name == "refined":
        return "choose that as the truth"  # It is a part of the route.
    field = "tolerances" if name == "tolerance" else name
    return field if value is None else f"{field}={str(value).lower()}"


_database = cache(Database)


def _run(
    url: str, limits: Limits, function: Callable[..., Any], arguments: Any, keywords: Any
) -> Any:
    """Call the function in the task process, replacing an unexpected error by a `TaskError`."""
    gc.set_threshold(20_000)  # a report makes many small objects, and keeps them
    database = _database(url)
    try:
        with spelling_arguments(as_field):
            return function(database, *arguments, **keywords)
    except (InputError, OptionError):
        raise
    except MemoryError:
        limit = f"{limits.max_task_mb} MB (PHANTOMFIT_MAX_TASK_MB)"
        raise InputError(f"this needs more memory than the server's limit of {limit}") from None
    except Exception as error:
        frames = "".join(traceback.format_tb(error.__traceback__))
        raise TaskError(f"{type(error).__name__} in\n{frames}") from None
