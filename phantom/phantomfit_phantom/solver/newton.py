"""Finds the equilibrium at stages of the ramp by a quasi-Newton descent of the energy.

Setting up the stiffness costs as much as several gradients, so each stiffness is reused for a few
steps, with L-BFGS corrections.
"""

from itertools import takewhile

import numpy as np

from phantomfit_anatomy.grid import Array
from phantomfit_common.errors import Infeasible
from phantomfit_phantom.model.arrays import ESCAPE_MM, REST_MM, Equilibrium, Model
from phantomfit_phantom.solver.multigrid.stiffness import Multigrid
from phantomfit_phantom.solver.potential import Potential

_ON_THE_WAY_MM = 1.0  # Early stages only keep the organs on the right side of each other.
_SAFE_DEPTH_MM = 1.5  # From deeper starts, contact more often settles in another local minimum.
_STEPS_A_FACTOR = 8  # The number of steps for which a stiffness is reused.
_POOR_SHARE = 0.3  # A step cut below this share shows a stale stiffness, and counts as three.
_ROUGH, _EXACT = 0.25, 1e-3  # Tolerances of a step's linear solve. The next step corrects it.
_MOST_STEPS = 300  # In one stage.
_LONGEST_STEP_MM = 8.0  # No node moves farther at once.
_DIVERGED_MM = 1e4  # A proposed step this long means that nothing resists the load.
_ARMIJO = 1e-4  # The share of the decrease promised by the slope that a step must achieve.
# With this share of the elements inverted after this many steps, more steps will not help.
_HOPELESS, _PATIENCE = 0.005, 10


def solve(model: Model, rest_mm: float = REST_MM, *, careful: bool = False) -> Equilibrium:
    """Find the nodes x that minimize the `Potential` E(x) under the model's full load.

    This is the built-in engine. Each stage of the ramp starts from the previous one's result, and
    repeats x ← x − t H⁻¹∇E, where H is the stiffness and t ≤ 1 is cut back until E falls. The last
    stage ends when the steps are shorter than `rest_mm`. Raises `Infeasible` if the model has no
    valid equilibrium.

    The solver first skips stages where that is safe, and solves for each step only roughly. If that
    fails, it starts again in `careful` mode, which takes every stage with nearly exact steps.
    Contact has many local minima, so the two modes may end a little apart.
    """
    descent, nodes = _Descent(model), None
    if not careful:
        try:
            nodes = descent.climb(rest_mm, careful=False)
        except Infeasible:
            if len(model.ramp) == 1:  # A refinement's round, which has its own retries.
                raise
    if nodes is None:
        nodes = descent.climb(rest_mm, careful=True)
    return Equilibrium(descent.potential.outward(nodes), descent.counts)


class _Descent:
    """The descent of one model's energy, with counts of the work that it has done."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.potential = Potential(model)
        self.counts = dict.fromkeys(("stages", "steps", "factorisations", "iterations"), 0)
        self._start = self.potential.inward(model.nodes)

    def climb(self, rest_mm: float, *, careful: bool) -> Array:
        """Solve up the whole ramp, and return the nodes (n, 3) in the solver's order.

        Unless `careful`, it skips ahead as far as it can without starting the organs deep inside
        each other.
        """
        potential, ramp = self.potential, self._model.ramp
        self._tolerance = _EXACT if careful else _ROUGH
        guides = [self._start, *(potential.inward(load.guide) for load in ramp)]
        # Each stage starts at its guide, plus the nodes' offset from the guide, extrapolated from
        # the earlier stages.
        stray, drift, done = np.zeros_like(self._start), np.zeros_like(self._start), 0

        def start(stage: int) -> Array:
            return guides[stage] + stray + (stage - done) * drift

        while done < len(ramp):
            ahead = range(done + 1, len(ramp) + 1)
            safe = takewhile(lambda it: potential.deepest_mm(start(it)) < _SAFE_DEPTH_MM, ahead)
            stage = ahead[0] if careful or len(ahead) == 1 else max(safe, default=ahead[0])
            potential.set_load(ramp[stage - 1])
            self.counts["stages"] += 1
            last = stage == len(ramp)
            nodes = self._settle(start(stage), rest_mm if last else _ON_THE_WAY_MM)
            if not last and potential.inverted():
                nodes = self._settle(nodes, _ON_THE_WAY_MM / 10)
            if inverted := potential.inverted():
                share = stage / len(ramp)
                raise Infeasible(f"elements inverted: {inverted} at {share:.0%} of the load")
            if done:
                drift = (nodes - guides[stage] - stray) / (stage - done)
            stray, done = nodes - guides[stage], stage
        return nodes

    def _settle(self, nodes: Array, rest_mm: float) -> Array:
        """Descend until two full steps in a row are shorter than `rest_mm`, and return the nodes.

        It returns early if too many elements stay inverted. Raises `Infeasible` if the descent
        diverges or does not converge.
        """
        energy, gradient = self.potential(nodes)
        memory: list[tuple[Array, Array, float]] = []
        age, calm, room_mm = _STEPS_A_FACTOR, 0, 0.0
        for taken in range(_MOST_STEPS):
            if age >= _STEPS_A_FACTOR:
                stiffness, age, memory = self.potential.factor(), 0, []
                self.counts["factorisations"] += 1
            age += 1
            step = self._direction(stiffness, memory, gradient)
            reach = float(np.sqrt(np.einsum("ij,ij->i", step, step).max()))
            if not reach < _DIVERGED_MM:
                raise Infeasible("the simulation diverged: the tissue cannot bear the load")
            calm = calm + 1 if reach < rest_mm else 0

            slope = float(np.vdot(gradient, step))
            share = min(1.0, _LONGEST_STEP_MM / max(reach, 1e-300))
            while True:
                moved = nodes + share * step
                new_energy, new_gradient = self.potential(moved)
                if new_energy <= energy + _ARMIJO * share * slope or share * reach < 0.1 * rest_mm:
                    break
                # To the bottom of the parabola through both energies and the slope.
                curvature = new_energy - energy - share * slope
                share *= max(0.1, min(0.5, -share * slope / (2 * curvature)))
            if share < _POOR_SHARE:
                age += 2

            change = new_gradient - gradient
            if (curvature := share * float(np.vdot(step, change))) > 0:
                memory.append((share * step, change, curvature))
            nodes, energy, gradient = moved, new_energy, new_gradient
            if calm >= 2:
                return nodes
            if (room_mm := room_mm - share * reach) < 0:
                room_mm = ESCAPE_MM - np.abs(nodes - self._start).max()
                if room_mm < 0:
                    raise Infeasible("the simulation diverged: the organs left the pelvis")
            hopeless = _HOPELESS * len(self._model.tets)
            if taken > _PATIENCE and self.potential.inverted() > hopeless:
                return nodes
        raise Infeasible(f"the organs did not come to rest in {_MOST_STEPS} steps")

    def _direction(
        self, stiffness: Multigrid, memory: list[tuple[Array, Array, float]], gradient: Array
    ) -> Array:
        """Compute a step by the L-BFGS two-loop recursion, with the stiffness as the first Hessian.

        `memory` holds (s, y, s · y) for each earlier step s and its change of gradient y.
        """
        step, shares = -gradient, []
        for moved, change, curvature in reversed(memory):
            shares.append(np.vdot(moved, step) / curvature)
            step -= shares[-1] * change
        step, iterations = stiffness.solve(step, self._tolerance)
        self.counts["steps"] += 1
        self.counts["iterations"] += iterations
        for (moved, change, curvature), share in zip(memory, reversed(shares), strict=True):
            step += (share - np.vdot(change, step) / curvature) * moved
        return step
