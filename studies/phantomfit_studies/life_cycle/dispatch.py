"""Keeps one message in the queue for each trial that could start.

A message names no trial. It only wakes a free slot, which then claims whichever trial is next. So a
newer study need not wait behind the messages of an older one.
"""

from typing import Protocol

from phantomfit_studies.life_cycle.shares import contenders, divide
from phantomfit_studies.storage.database import Database

MOST_MESSAGES = 500
"""The most messages waiting for each engine. Later steps send more as these are taken."""


class Queue(Protocol):
    """A message queue for each engine. Both methods may raise `UnavailableError`."""

    def send(self, engine: str, count: int) -> None: ...

    def backlog(self, engine: str) -> int:
        """Count the engine's messages that no worker has taken yet."""
        ...


def dispatch(database: Database, queue: Queue) -> int:
    """Top up each engine's queue, and return the number of messages sent.

    A lost message leaves the backlog short, so the next call replaces it.
    """
    with database.read() as session:
        studies = contenders(session)
    sent = 0
    for engine in {it.engine for it in studies if it.waiting}:
        wanted = divide(studies, [engine], MOST_MESSAGES).total()
        if (missing := wanted - queue.backlog(engine)) > 0:
            queue.send(engine, missing)
            sent += missing
    return sent
