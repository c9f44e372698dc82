"""COCO's bbob-biobj problems (Brockhoff 2022): each pairs two functions of its bbob suite."""

import importlib
import re
from typing import Any

import numpy as np

from phantomfit.benchmarking.peers import require
from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import Array, Space
from phantomfit_optimizer.problem import Problem

PREFIX = "bbob-biobj"
NAMES = tuple(f"{PREFIX}-f{number}" for number in range(1, 56))
SIZES, USUAL_SIZE = (2, 3, 5, 10, 20, 40), 5
REACH = 5  # Both optima lie within ± this, in every variable.


def coco_problem(name: str, variables: int) -> Any:
    """Load COCO's own object for a problem's first instance. Raises `OptionError`."""
    if name not in NAMES:
        raise OptionError(f"unknown problem {name!r}: {PREFIX} has {NAMES[0]} to {NAMES[-1]}")
    if variables not in SIZES:
        raise OptionError(f"{name} has {', '.join(map(str, SIZES))} variables, not {variables}")
    require(name, "cocoex")
    suite = importlib.import_module("cocoex").Suite(
        PREFIX, "instances: 1", f"dimensions: {variables}"
    )
    return suite.get_problem_by_function_dimension_instance(NAMES.index(name) + 1, variables, 1)


def bbob_biobj(name: str, variables: int | None = None, objectives: int | None = None) -> Problem:
    """Make a bbob-biobj problem, with its objectives scaled as COCO scores them.

    The ideal point is 0, and the nadir and the reference point are 1.
    """
    if objectives not in (None, 2):
        raise OptionError(f"{name} has 2 objectives, not {objectives}")
    variables = USUAL_SIZE if variables is None else variables
    pair = coco_problem(name, variables)
    single = importlib.import_module("cocoex").BareProblem
    ideal = np.array(
        [
            single("bbob", int(function), variables, int(instance)).best_value()
            for function, instance in re.findall(r"bbob_f(\d+)_i(\d+)", pair.name)
        ]
    )
    extent = pair.largest_fvalues_of_interest - ideal

    def evaluate(x: Array) -> Array:
        return np.asarray((pair(x) - ideal) / extent)

    space = Space.from_bounds([(-REACH, REACH)] * variables, 2)
    return Problem(name, space, evaluate, np.ones(2))
