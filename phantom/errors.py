"""The three ways in which a simulation can fail to give a score."""

from collections.abc import Mapping


class InputError(ValueError):
    """Input that cannot be used. The message is one line that names the file or value, and why."""


class EngineError(RuntimeError):
    """An engine failed through no fault of the parameters, so the trial may be run again."""


class Infeasible(Exception):
    """These parameters have no physical equilibrium. The message is the reason."""

    def __init__(self, reason: str, details: Mapping[str, object] | None = None) -> None:
        super().__init__(reason)
        self.details = dict(details or {})
