"""Lets an operation report its progress, and lets its caller cancel it."""

import time
from collections.abc import Callable
from typing import Literal, NamedTuple

_SECONDS_BETWEEN_COUNTS = 0.2


class Progress(NamedTuple):
    """Holds one report to an operation's `progress` callback.

    Attributes:
        text: What is happening, in words.
        done: How many steps have ended, in a report of the kind `count` or `last count`.
        total: How many steps there are, in such a report.
        kind: A `note` or a `warning` comes once. A `count` comes several times a second, and the
            `last count` ends a series of them.

    Example:
        `fit("case.toml", progress=lambda it: print(it.done, it.total, it.text))`
    """

    text: str
    done: int = 0
    total: int = 0
    kind: Literal["note", "warning", "count", "last count"] = "note"


Callback = Callable[[Progress], object]
"""A receiver of reports. Returning True cancels the operation. It may run on another thread."""


class Cancelled(Exception):
    """The `progress` callback stopped the operation. Finished trials are kept for the next run.

    Example:
        ```python
        try:
            fit("case.toml", out="results", progress=lambda it: it.done >= 50)
        except Cancelled:
            print("Call fit again to resume.")
        ```
    """


def report(callback: Callback | None, progress: Progress | str) -> None:
    """Send a report, or a text as a note. Raises `Cancelled` if the callback returns True."""
    progress = Progress(progress) if isinstance(progress, str) else progress
    if callback is not None and callback(progress) is True:
        raise Cancelled("the progress callback cancelled the operation")


def counter(callback: Callback | None, text: str) -> Callable[[int, int], None]:
    """Make a function `count(done, total)` that reports how many steps have ended.

    It may be called very often. It passes on the first count, the last, and a few each second.
    """
    next_at, has_ended = -float("inf"), False

    def count(done: int, total: int) -> None:
        nonlocal next_at, has_ended
        if has_ended:
            return
        if done >= total:
            has_ended = True
            report(callback, Progress(text, total, total, "count"))
            report(callback, Progress(text, total, total, "last count"))
        elif time.monotonic() >= next_at:
            next_at = time.monotonic() + _SECONDS_BETWEEN_COUNTS
            report(callback, Progress(text, done, total, "count"))

    return count
