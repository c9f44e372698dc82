"""The finite-element solver that comes with phantomfit."""

from phantomfit_phantom.solver.newton import solve

__all__ = ["fault", "solve"]


def fault() -> str | None:
    return None
