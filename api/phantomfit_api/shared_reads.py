"""Lets requests that need the same read at the same time share it."""

import asyncio
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


class SharedReads:
    """Runs blocking reads in threads, and lets callers with the same key share one read.

    A caller joins only a read that has not begun, so it never gets a stale answer. The threads
    belong to this object alone, so writes that wait for a lock cannot hold up these reads.
    """

    def __init__(self, threads: int) -> None:
        self._threads = ThreadPoolExecutor(threads, "read")
        self._waiting: dict[Hashable, asyncio.Task[Any]] = {}
        self._latest: dict[Hashable, asyncio.Task[Any]] = {}

    async def read(self, key: Hashable, function: Callable[[], T]) -> T:
        """Return the result of `function()`, or of a read with this key that has yet to start."""
        if (task := self._waiting.get(key)) is None:
            task = asyncio.create_task(self._run(key, function, self._latest.get(key)))
            self._waiting[key] = self._latest[key] = task
        # Shielded, because one caller's going away must not fail the others.
        result: T = await asyncio.shield(task)
        return result

    async def _run(
        self, key: Hashable, function: Callable[[], T], earlier: asyncio.Task[Any] | None
    ) -> T:
        if earlier:
            await asyncio.wait([earlier])
        del self._waiting[key]
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, function)
        finally:
            if key not in self._waiting:
                del self._latest[key]
