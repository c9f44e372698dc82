"""Finds the equilibrium at each stage of the ramp by a quasi-Newton descent of the energy.

A factorisation costs several gradients, so each serves for a few steps, corrected by L-BFGS.
"""

import numpy as np

from phantomfit_anatomy.grid import Array
from phantomfit_common.errors import Infeasible
from phantomfit_phantom.model.arrays import ESCAPE_MM, REST_MM, Equilibrium, Model
from phantomfit_phantom.solver.cholesky import Cholesky
from phantomfit_phantom.solver.potential import Potential

# Stages on the way only keep the organs on the right side of each other.
_ON_THE_WAY_MM = 1.0
_STEPS_A_FACTOR = 8
_MOST_STEPS = 300
_LONGEST_STEP_MM = 8.0
# With this share of the elements inverted after a few steps, more steps will not help.
_HOPELESS = 0.005


def solve(model: Model, rest_mm: float = REST_MM) -> Equilibrium:
    """The built-in engine. Raises `Infeasible` when the model has no sound equilibrium."""
    descent = _Descent(model)
    nodes = guide = model.nodes
    drift = np.zeros_like(nodes)
    for stage, load in enumerate(model.ramp, 1):
        descent.potential.set_load(load)
        # The nodes follow the guide, and stray from it as they did in the stage before.
        start = nodes + (load.guide - guide)
        guide, last = load.guide, stage == len(model.ramp)
        nodes = descent.settle(start + drift, rest_mm if last else _ON_THE_WAY_MM)
        if not last and descent.potential.elements.inverted():
            nodes = descent.settle(nodes, _ON_THE_WAY_MM / 10)
        drift = nodes - start if stage > 1 else drift
        if inverted := descent.potential.elements.inverted():
            share = stage / len(model.ramp)
            raise Infeasible(f"elements inverted: {inverted} at {share:.0%} of the load")
    details = {"steps": descent.steps, "factorisations": descent.potential.factorisations}
    return Equilibrium(nodes, details)


class _Descent:
    def __init__(self, model: Model) -> None:
        self._model = model
        self.potential = Potential(model)
        self.steps = 0

    def settle(self, nodes: Array, rest_mm: float) -> Array:
        """Descend until two full steps in a row are shorter than `rest_mm`, or all is lost."""
        energy, gradient = self.potential(nodes)
        memory: list[tuple[Array, Array, float]] = []
        age, calm = _STEPS_A_FACTOR, 0
        for taken in range(_MOST_STEPS):
            if age >= _STEPS_A_FACTOR:
                cholesky, age, memory = self.potential.factor(), 0, []
            self.steps += 1
            age += 1
            step = _direction(cholesky, memory, gradient)
            step[self._model.held] = 0
            reach = float(np.sqrt(np.einsum("ij,ij->i", step, step).max()))
            if not reach < 1e4:
                raise Infeasible("the simulation diverged: the tissue cannot bear the load")
            calm = calm + 1 if reach < rest_mm else 0

            slope = float(np.vdot(gradient, step))
            share = min(1.0, _LONGEST_STEP_MM / max(reach, 1e-300))
            while True:
                moved = nodes + share * step
                new_energy, new_gradient = self.potential(moved)
                if new_energy <= energy + 1e-4 * share * slope or share * reach < 0.1 * rest_mm:
                    break
                curvature = new_energy - energy - share * slope
                share *= max(0.1, min(0.5, -share * slope / (2 * curvature)))
            if share < 0.3:
                age += 2

            change = new_gradient - gradient
            if (curvature := share * float(np.vdot(step, change))) > 0:
                memory.append((share * step, change, curvature))
            nodes, energy, gradient = moved, new_energy, new_gradient
            if calm >= 2:
                return nodes
            if np.abs(nodes - self._model.nodes).max() > ESCAPE_MM:
                raise Infeasible("the simulation diverged: the organs left the pelvis")
            if taken > 10 and self.potential.elements.inverted() > _HOPELESS * len(
                self._model.tets
            ):
                return nodes
        raise Infeasible(f"the organs did not come to rest in {_MOST_STEPS} steps")


def _direction(
    cholesky: Cholesky, memory: list[tuple[Array, Array, float]], gradient: Array
) -> Array:
    """The two-loop recursion, around the factored stiffness. `memory` holds (s, y, s · y)."""
    step, shares = -gradient, []
    for moved, change, curvature in reversed(memory):
        shares.append(np.vdot(moved, step) / curvature)
        step -= shares[-1] * change
    step = cholesky.solve(step)
    for (moved, change, curvature), share in zip(memory, reversed(shares), strict=True):
        step += (share - np.vdot(change, step) / curvature) * moved
    return step
