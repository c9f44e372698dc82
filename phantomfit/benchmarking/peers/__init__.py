"""Wraps other libraries' optimizers and problems, to compare against.

They need the `peers` extra, and cannot be used in a study.
"""

import importlib.util

from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import Algorithm
from phantomfit_optimizer.problem import Problem

PACKAGES = {
    "optuna-gp": ("optuna", "torch"),
    "optuna-nsga2": ("optuna",),
    "optuna-tpe": ("optuna",),
    "qlognehvi": ("botorch",),
}
PEERS = tuple(PACKAGES)


def require(user: str, *packages: str) -> None:
    """Raise `OptionError` unless the packages are installed. `user` names what needs them."""
    for package in packages:
        if importlib.util.find_spec(package) is None:
            raise OptionError(f"{user} needs {package}: in the checkout, pip install '.[peers]'")


def create_peer(name: str, problem: Problem, seed: int) -> Algorithm:
    """Create another library's optimizer, by its name in `PEERS`."""
    if name == "qlognehvi":
        from phantomfit.benchmarking.peers.qlognehvi import QLogNehvi

        return QLogNehvi(problem, seed)
    from phantomfit.benchmarking.peers.optuna_samplers import Sampler

    return Sampler(name, problem.space, seed)
