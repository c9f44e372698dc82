"""Plans a benchmark's runs.

Algorithms and problems are written `name` or `name:key=value,key=value`.
"""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from phantomfit.benchmarking import peers
from phantomfit.benchmarking.peers import bbob_biobj
from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import Algorithm, Array, Space, whole_number
from phantomfit_optimizer.problems import Problem, get_problem
from phantomfit_optimizer.registry import create_algorithm, resolve_options
from phantomfit_studies.versions import installed_version

THESIS_PROBLEMS = ("zdt1", "zdt2", "zdt3", "zdt4", "zdt6", "genmed", "genmed-far", "bd2")


@dataclass(frozen=True)
class Run:
    """Describes a run of one algorithm on one problem, both as the user wrote them."""

    algorithm: str
    problem: str
    budget: int
    seed: int

    def create(self) -> Algorithm:
        """Create the run's algorithm, which is one of phantomfit's or a peer."""
        name, options = parse(self.algorithm)
        problem = load_problem(self.problem)
        if name not in peers.PEERS:
            return create_algorithm(
                name, problem.space, budget=self.budget, seed=self.seed, options=options
            )
        return peers.create_peer(name, problem, self.seed)

    @property
    def file_name(self) -> str:
        """The name of the run's file. Runs that give the same points share it, however spelt."""
        name, options = parse(self.algorithm)
        problem = load_problem(self.problem)
        identity = [
            installed_version(absent="unreleased"),
            {} if name in peers.PEERS else resolve_options(name, options),
            [problem.space.variables, problem.space.objectives],
        ]
        digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:10]
        return f"{problem.name}_{name}_{self.budget}_{self.seed}_{digest}.npz"


def plan(
    algorithms: Sequence[str], problems: Sequence[str], *, seeds: int, budget: int
) -> list[Run]:
    """List every run, seed by seed, so that a benchmark that is stopped early is still fair.

    Raises `OptionError`.
    """
    whole_number(budget, "budget", least=1)
    names = [
        each for name in problems for each in (THESIS_PROBLEMS if name == "thesis" else [name])
    ]
    runs: dict[str, Run] = {}
    for seed in range(whole_number(seeds, "seeds", least=1)):
        for problem in names:
            for algorithm in algorithms:
                run = Run(algorithm, problem, budget, seed)
                if seed == 0:
                    _check(run)
                runs.setdefault(run.file_name, run)
    return list(runs.values())


def _check(run: Run) -> None:
    """Raise `OptionError` if the run's algorithm cannot be created."""
    name, options = parse(run.algorithm)
    if name not in peers.PEERS:
        run.create()
    elif options:
        raise OptionError(f"{name} has no options")
    else:
        peers.require(name, *peers.PACKAGES[name])


def parse(text: str) -> tuple[str, dict[str, Any]]:
    """Split `name:key=value,...` into the name and its options.

    A value is read as JSON if it is valid JSON, and otherwise kept as text.
    """
    name, _, rest = text.partition(":")
    options: dict[str, Any] = {}
    for item in filter(str.strip, re.split(r",(?![^\[]*\])", rest)):
        key, equals, value = (part.strip() for part in item.partition("="))
        if not equals or key in options:
            raise OptionError(f"{text!r}: write name:key=value,key=value, with each key once")
        try:
            options[key] = json.loads(value)
        except ValueError:
            options[key] = value
    return name.strip().lower(), options


@cache
def load_problem(text: str) -> Problem:
    """Load a test problem, or a case file's phantom. Raises `OptionError` and `InputError`."""
    if text.lower().endswith(".toml"):
        return _phantom_problem(Path(text))
    name, sizes = parse(text)
    if unknown := sizes.keys() - {"variables", "objectives"}:
        raise OptionError(f"{text!r}: a problem takes variables and objectives, not {min(unknown)}")
    if name.startswith(bbob_biobj.PREFIX):
        return bbob_biobj.bbob_biobj(name, **sizes)
    return get_problem(name, **sizes)


def _phantom_problem(path: Path) -> Problem:
    """Make a problem of fitting a case. Its phantom is meshed at the first evaluation."""
    from phantomfit_anatomy.case.archive import case_digest
    from phantomfit_anatomy.case.file import read_case
    from phantomfit_phantom.model.parameters import PARAMETERS
    from phantomfit_phantom.preparation.prepare import prepare
    from phantomfit_phantom.simulation import simulate

    case = read_case(path)
    meshed = cache(lambda: prepare(case))

    def evaluate(x: Array) -> Array:
        values = {parameter.name: value for parameter, value in zip(PARAMETERS, x, strict=True)}
        return np.array(simulate(meshed(), values).objectives or (np.nan, np.nan))

    space = Space.from_bounds([(parameter.low, parameter.high) for parameter in PARAMETERS], 2)
    return Problem(f"phantom-{case_digest(case)[:10]}", space, evaluate, np.ones(2))
