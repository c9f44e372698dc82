"""The finite-element solver that comes with phantomfit."""

from phantomfit_phantom.model.arrays import Equilibrium, Model
from phantomfit_phantom.solver import newton
from phantomfit_phantom.solver.multigrid.stiffness import compile_ahead


def solve(model: Model) -> Equilibrium:
    """Find the model's equilibrium by Newton's method, compiling the solver first if need be."""
    compile_ahead()
    return newton.solve(model)


def fault() -> str | None:
    """Return None, since the built-in engine runs on every machine."""
    return None
