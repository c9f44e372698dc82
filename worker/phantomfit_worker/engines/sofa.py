"""The same model, in SOFA."""

from functools import lru_cache

from phantomfit_common.errors import EngineError
from phantomfit_sofa_adapter.configuration import sofa_limits, sofa_python
from phantomfit_sofa_adapter.sofa import solve, version

__all__ = ["fault", "solve"]


def fault() -> str | None:
    sofa_limits()
    return _fault_of(sofa_python())


@lru_cache
def _fault_of(python: str | None) -> str | None:
    """Loading SOFA takes a second, so each interpreter is tried once."""
    try:
        version()
    except EngineError as error:
        return str(error)
    return None
