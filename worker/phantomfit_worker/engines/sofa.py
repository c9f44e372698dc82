"""The engine that solves the same model as the built-in one, but in SOFA."""

from functools import lru_cache

from phantomfit_common.errors import EngineError
from phantomfit_sofa_adapter.configuration import sofa_limits, sofa_python
from phantomfit_sofa_adapter.sofa import solve, version

__all__ = ["fault", "solve"]


def fault() -> str | None:
    """Say why SOFA cannot run on this machine, or return None if it can."""
    sofa_limits()
    return _fault_of(sofa_python())


@lru_cache
def _fault_of(python: str | None) -> str | None:
    """Try to load SOFA, and return any error.

    That takes a second, so it is cached by interpreter.
    """
    try:
        version()
    except EngineError as error:
        return str(error)
    return None
