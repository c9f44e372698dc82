"""Test problems. Each public module here lists its own in `PROBLEMS: dict[str, Factory]`."""

import importlib
import pkgutil
from functools import cache

from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import whole_number
from phantomfit_optimizer.problem import Factory, Problem

__all__ = ["Problem", "get_problem", "problem_names"]

MOST_VARIABLES = 1000
MOST_OBJECTIVES = 10


def problem_names() -> list[str]:
    return sorted(_factories())


def get_problem(name: str, variables: int | None = None, objectives: int | None = None) -> Problem:
    """Build the named problem at its usual size, or at the given one. Raises `OptionError`."""
    if name not in _factories():
        raise OptionError(f"unknown problem {name!r}: choose from {', '.join(problem_names())}")
    sizes = (("variables", variables, MOST_VARIABLES), ("objectives", objectives, MOST_OBJECTIVES))
    for what, size, most in sizes:
        if size is not None and whole_number(size, what, least=1) > most:
            raise OptionError(f"a test problem has at most {most} {what}, not {size}")
    problem = _factories()[name](variables, objectives)
    for what, size, _ in sizes:
        if size not in (None, actual := getattr(problem.space, what)):
            raise OptionError(f"{name} has {actual} {what}, not {size}")
    return problem


@cache
def _factories() -> dict[str, Factory]:
    """Collect the factories of all the public modules in this package, by problem name."""
    factories: dict[str, Factory] = {}
    for module in pkgutil.iter_modules(__path__):
        if not module.name.startswith("_"):
            factories |= importlib.import_module(f"{__name__}.{module.name}").PROBLEMS
    return factories
