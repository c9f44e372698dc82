"""How many threads are worth starting, and how many one piece of work has been given."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
Task = Callable[[], object]

_TEAM: ContextVar[tuple[int, ThreadPoolExecutor] | None] = ContextVar("team", default=None)


def usable_cores() -> int:
    """Those that this process may use: inside a Slurm job, not all of the node's."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def spare_threads(jobs: int, most: int) -> int:
    """For each of so many jobs that run at once."""
    return max(1, min(usable_cores() // max(jobs, 1), most))


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Let the work within use `count` threads, the caller's among them. No result depends on it."""
    with ThreadPoolExecutor(max(count - 1, 1)) as helpers:
        token = _TEAM.set((count, helpers) if count > 1 else None)
        try:
            yield
        finally:
            _TEAM.reset(token)


def given_threads() -> int:
    """One, unless this runs within `threads`."""
    team = _TEAM.get()
    return team[0] if team else 1


def all_of(*tasks: Task) -> None:
    """Do them on the given threads."""
    side_by_side(lambda task: task(), tasks)


def side_by_side(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map` on the given threads. If the items are no more than those, all run at the same time."""
    if (team := _TEAM.get()) is None:
        return [function(item) for item in items]
    waiting = list(enumerate(items))[::-1]
    results: dict[int, Result] = {}

    def work() -> None:
        while True:
            try:
                number, item = waiting.pop()
            except IndexError:
                return
            results[number] = function(item)

    helping = [team[1].submit(work) for _ in range(1, min(team[0], len(waiting)))]
    token = _TEAM.set(None)  # The helpers are taken.
    try:
        work()
    finally:
        _TEAM.reset(token)
        waiting.clear()
        wait(helping)
    for helper in helping:
        helper.result()
    return [results[number] for number in sorted(results)]
