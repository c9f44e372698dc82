"""Corrects the first guess for the tissue's resistance, with a few simulations.

The guess from the masks puts each organ where it would be if nothing held it back. The stiffness at
one equilibrium predicts how the organs respond to each load, and Gauss-Newton steps then change the
loads until the organs reach the target. The stiffnesses and the sliding are left to the search.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress

import numpy as np

from phantomfit_anatomy.case import ORGANS
from phantomfit_anatomy.grid import Array
from phantomfit_common.errors import Infeasible
from phantomfit_phantom import scoring
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.model.mechanics import build_model
from phantomfit_phantom.model.parameters import UNEVEN_PRESSURE, complete_parameters, within_range
from phantomfit_phantom.model.placement import PADDINGS, idle_parameters
from phantomfit_phantom.preparation.first_guess import USUAL, closest_points
from phantomfit_phantom.refinement.matching import Matcher, Targets
from phantomfit_phantom.simulation import judge
from phantomfit_phantom.solver.newton import solve
from phantomfit_phantom.solver.potential import Potential

_USUAL = {**USUAL["bladder"], **USUAL["vagina_uterus"], **dict.fromkeys(UNEVEN_PRESSURE, 0.2)}
_ROUNDS, _STEPS_A_ROUND, _EVERY, _REST_MM = 2, 4, 4, 0.1
# Finite differences step by this share of a parameter's usual spread. Packing in the tissue starts
# at a diameter of zero, where its volume has no slope, so it takes a longer step.
_NUDGE, _PACKING_NUDGE = 0.2, 1.5


def balanced(phantom: Phantom, targets: Targets) -> dict[str, float]:
    """Adjust the first guess's loads to the tissue, and return the best parameters simulated.

    If no simulation was feasible, it returns the phantom's own first guess.
    """
    start, count = complete_parameters(phantom.start), len(phantom.nodes)
    usual = {name: it for name, it in _USUAL.items() if name not in idle_parameters(phantom)}
    first, spread = np.array([start[name] for name in usual]), np.array(list(usual.values()))
    in_tissue = np.isin(list(usual), PADDINGS) & (phantom.part != "whole")
    nudges = spread * np.where(in_tissue, _PACKING_NUDGE, _NUDGE)
    matcher = Matcher(phantom, phantom.cut, {it: targets[it] for it in ORGANS}, _EVERY)
    scored = [(np.inf, start)]

    def named(x: Array) -> dict[str, float]:
        return start | {name: within_range(name, it) for name, it in zip(usual, x, strict=True)}

    def simulated(x: Array) -> Array:
        nodes = solve(build_model(phantom, named(x)), _REST_MM).nodes
        if trial := judge(phantom, scoring.organ_meshes(phantom, nodes), None, {}, 0).objectives:
            scored.append((sum(trial), named(x)))
        return nodes

    def improved(x: Array, nodes: Array, slopes: Array) -> Array:
        def moved(y: Array) -> Array:
            return np.asarray(nodes[:count] + slopes @ (y - x))

        found = named(closest_points(moved, matcher, first, spread, start=x, steps=_STEPS_A_ROUND))
        return np.array([found[name] for name in usual])

    with suppress(Infeasible):
        x, nodes = first, simulated(first)
        slopes = _changes(phantom, nodes, start, map(named, first + np.diag(nudges))) / nudges
        for _ in range(_ROUNDS):
            goal = improved(x, nodes, slopes[:count])
            try:
                x, nodes = goal, simulated(goal)
            except Infeasible:
                x, nodes = (x + goal) / 2, simulated((x + goal) / 2)
    return min(scored, key=lambda it: it[0])[1]


def _changes(
    phantom: Phantom, nodes: Array, now: Mapping[str, float], others: Iterable[Mapping[str, float]]
) -> Array:
    """Predict how the equilibrium at `nodes` (n, 3) moves (n, 3, k) for k other parameter sets."""

    def forces(parameters: Mapping[str, float]) -> tuple[Potential, Array]:
        potential = Potential(model := build_model(phantom, parameters))
        potential.set_load(model.ramp[-1])
        return potential, -potential.outward(potential(potential.inward(nodes))[1])

    potential, left = forces(now)
    return potential.responses(np.dstack([forces(it)[1] - left for it in others]))
