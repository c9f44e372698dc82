"""Errors for bad input, and for the ways in which a simulation can fail to give a score."""

import sys
from collections.abc import Mapping


class InputError(ValueError):
    """Input that cannot be used. The message is one line that names the file or value, and why."""


class OptionError(ValueError):
    """Bounds, an algorithm, a problem or an option that cannot be used. The message says why."""


def check_format(what: str, found: int, newest: int) -> None:
    """Raise `InputError` unless the format `found` is one that this release can read."""
    if not 1 <= found <= newest:
        raise InputError(f"{what} has format {found}: upgrade phantomfit to read it")


class _Reported(Exception):
    """An error with the engine's JSON-serializable `details`, which are stored with the trial."""

    def __init__(self, message: str, details: Mapping[str, object] | None = None) -> None:
        super().__init__(message)
        self.details = dict(details or {})


class EngineError(_Reported, RuntimeError):
    """An engine failed through no fault of the parameters, so the trial may be run again."""


class Infeasible(_Reported):
    """These parameters have no physical equilibrium. The message is the reason."""


def windows_lacks(what: str) -> str | None:
    """On Windows, say that something needs another system. Elsewhere, give None."""
    return f"{what} cannot run on Windows: use Linux for that" if sys.platform == "win32" else None


def require_posix(what: str) -> None:
    """Raise `InputError` on Windows."""
    if cause := windows_lacks(what):
        raise InputError(cause)
