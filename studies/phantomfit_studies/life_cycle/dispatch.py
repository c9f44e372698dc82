"""Keeps one message in the queue for each trial that could start.

A message names no trial. It only calls a free slot, which then claims whichever trial is next, so a
study that comes later need not wait for the messages of an earlier one.
"""

from typing import Protocol

from phantomfit_studies.life_cycle.shares import contenders, divide
from phantomfit_studies.storage.database import Database

MOST_MESSAGES = 500
"""For each engine. The next step sends more as these are taken."""


class Queue(Protocol):
    """One line of messages for each engine. Both methods may raise `UnavailableError`."""

    def send(self, engine: str, count: int) -> None: ...

    def backlog(self, engine: str) -> int:
        """How many messages no worker has taken yet."""
        ...


def dispatch(database: Database, queue: Queue) -> int:
    """Returns the number of messages sent. One that was lost is simply missing the next time."""
    with database.read() as session:
        studies = contenders(session)
    sent = 0
    for engine in {it.engine for it in studies if it.waiting}:
        wanted = divide(studies, [engine], MOST_MESSAGES).total()
        if (missing := wanted - queue.backlog(engine)) > 0:
            queue.send(engine, missing)
            sent += missing
    return sent
