"""The finite-element solver that comes with phantomfit."""

from phantomfit_phantom.model.arrays import Equilibrium, Model
from phantomfit_phantom.solver import newton
from phantomfit_phantom.solver.multigrid.stiffness import compile_ahead


def solve(model: Model) -> Equilibrium:
    compile_ahead()
    return newton.solve(model)


def fault() -> str | None:
    return None
