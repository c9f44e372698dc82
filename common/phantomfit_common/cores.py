"""Counts the usable cores, and shares one piece of work among the threads that it was given."""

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
    """Count the cores that this process may use. In a Slurm job, that may not be all of them."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def spare_threads(jobs: int, most: int) -> int:
    """Return how many threads each of `jobs` concurrent jobs can have, from 1 to `most`."""
    return max(1, min(usable_cores() // max(jobs, 1), most))


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Let the work in the block use `count` threads, including the caller's own.

    No result depends on the number of threads.
    """
    with ThreadPoolExecutor(max(count - 1, 1)) as helpers:
        token = _TEAM.set((count, helpers) if count > 1 else None)
        try:
            yield
        finally:
            _TEAM.reset(token)


def given_threads() -> int:
    """Return the thread count of the enclosing `threads` block, or 1 outside such a block."""
    team = _TEAM.get()
    return team[0] if team else 1


def all_of(*tasks: Task) -> None:
    """Run the tasks on the threads of the enclosing `threads` block, and wait for them all."""
    side_by_side(lambda task: task(), tasks)


def side_by_side(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply `function` to the items on the threads of the enclosing `threads` block.

    The results are in the items' order. If there are no more items than threads, all run at the
    same time.
    """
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
    token = _TEAM.set(None)  # The pool is busy, so nested calls run serially.
    try:
        work()
    finally:
        _TEAM.reset(token)
        waiting.clear()
        wait(helping)
    for helper in helping:
        helper.result()
    return [results[number] for number in sorted(results)]
