"""Shares a few slots among the parties that wait for them, so that none can starve another."""

import itertools
from collections import Counter, deque
from collections.abc import AsyncIterator, Hashable
from contextlib import asynccontextmanager

import anyio


class FairSlots:
    """Gives each party its own queue. Use it from the event loop's thread only.

    A slot that comes free goes to the party that holds the fewest, and among those to the one that
    was served longest ago. One party's requests are served in the order of their arrival.
    """

    def __init__(self, slots: int) -> None:
        self._slots = slots
        self._queues: dict[Hashable, deque[anyio.Event]] = {}
        self._held: Counter[Hashable] = Counter()
        self._last_turn: dict[Hashable, int] = {}
        self._turns = itertools.count()

    def waiting(self, party: Hashable) -> int:
        """Count the party's requests that have no slot yet."""
        return len(self._queues.get(party, ()))

    @asynccontextmanager
    async def slot(self, party: Hashable) -> AsyncIterator[None]:
        """Wait for the party's turn, and hold a slot until the block ends."""
        granted = anyio.Event()
        self._queues.setdefault(party, deque()).append(granted)
        self._grant_free_slots()
        try:
            await granted.wait()
            yield
        finally:
            if granted.is_set():
                self._held[party] -= 1
                self._grant_free_slots()
            else:
                self._leave_queue(party, granted)

    def _grant_free_slots(self) -> None:
        while self._queues and self._held.total() < self._slots:
            party = min(self._queues, key=lambda it: (self._held[it], self._last_turn.get(it, -1)))
            granted = self._queues[party][0]
            self._leave_queue(party, granted)
            self._held[party] += 1
            self._last_turn[party] = next(self._turns)
            granted.set()

    def _leave_queue(self, party: Hashable, request: anyio.Event) -> None:
        self._queues[party].remove(request)
        if not self._queues[party]:
            del self._queues[party]
