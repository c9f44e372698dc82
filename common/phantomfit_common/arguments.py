"""Lets a message name an argument in the way that the user's interface spells it.

The same argument is `same_patient=True` in Python and `--same-patient` in a terminal. Library code
writes `argument("same_patient", True)`, and the interface that called it has chosen the spelling.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Spelling = Callable[[str, object], str]
"""A function that spells an argument, given its name and its value or None."""


def as_keyword(name: str, value: object = None) -> str:
    """Spell an argument for Python, which is the default."""
    return f"`{name}`" if value is None else f"`{name}={value!r}`"


def as_flag(name: str, value: object = None) -> str:
    """Spell an argument for the command line."""
    flag = f"--{name.replace('_', '-')}"
    return flag if value is None or value is True else f"{flag} {value}"


_SPELLING: ContextVar[Spelling] = ContextVar("spelling", default=as_keyword)


def argument(name: str, value: object = None) -> str:
    """Name an argument of an operation, perhaps with a value, for use in a message."""
    return _SPELLING.get()(name, value)


def present_spelling() -> Spelling:
    """Return the spelling that is in use, so that it can be handed to another process."""
    return _SPELLING.get()


@contextmanager
def spelling_arguments(spelling: Spelling) -> Iterator[None]:
    """Spell the arguments in this way, in all messages that are made within the block."""
    token = _SPELLING.set(spelling)
    try:
        yield
    finally:
        _SPELLING.reset(token)
