"""How an operation says what it is doing, and how its caller stops it."""

from collections.abc import Callable
from typing import Literal, NamedTuple


class Progress(NamedTuple):
    """One report to an operation's `progress` callback.

    Attributes:
        text: What is happening, in words.
        done: How many steps have ended, in a report of the kind `count`.
        total: How many steps there are.
        kind: A `note` or a `warning` comes once. A `count` comes several times a second, and the
            `last count` ends a series of them.
    """

    text: str
    done: int = 0
    total: int = 0
    kind: Literal["note", "warning", "count", "last count"] = "note"


Callback = Callable[[Progress], object]
"""It cancels the operation by returning True. It may be called from another thread."""


class Cancelled(Exception):
    """The `progress` callback stopped the operation. Finished trials are kept for the next run."""


def report(callback: Callback | None, progress: Progress | str) -> None:
    """Pass on a report or a note. Raises `Cancelled` if the callback asks for that."""
    progress = Progress(progress) if isinstance(progress, str) else progress
    if callback is not None and callback(progress) is True:
        raise Cancelled("the progress callback cancelled the operation")
