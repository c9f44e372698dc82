"""Draws a trial's surfaces onto the target's, and lets the finite elements decide the inside.

Two kinds of spring act on each wall. One draws it across itself to the target's surface, and
stiffens from round to round. The other ties it to the smooth flow, which settles where along the
surface each point belongs. Each round is a model that any engine can solve.
"""

import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from phantom import curve, scoring, tetrahedra
from phantom.errors import Infeasible
from phantom.flow import Flow
from phantom.grid import Array
from phantom.matching import Matcher, node_springs, target_surfaces
from phantom.mechanics import contact_between_organs
from phantom.meshed import Phantom
from phantom.model import Engine, Load, Model
from phantom.simulation import Simulation, infeasible, judge
from phantom.solver.newton import solve

C = dict(poisson=0.3, rounds=10, k0=0.1, k1=3.0, tie=0.3, utie=0.3, reach=5, contact=0.3, drag=0.0, flowreach=5, t0=0.1, steps=14)


def refine(
    phantom: Phantom, parameters: Mapping[str, float], nodes: Array, engine: Engine = solve
) -> Simulation:
    """Refine the trial that has these parameters and `nodes` (n, 3). Raises `EngineError`."""
    started = time.perf_counter()
    with threadpool_limits(1):
        try:
            nodes, details = _drawn(phantom, nodes, engine)
        except Infeasible as error:
            return infeasible(error, started)
        return judge(phantom, scoring.organ_meshes(phantom, nodes), nodes, details, started)


def _drawn(phantom: Phantom, nodes: Array, engine: Engine) -> tuple[Array, dict[str, object]]:
    cut = phantom.layout.cut if phantom.layout else np.zeros(len(nodes), bool)
    key = id(phantom), C["flowreach"], C["steps"]
    if key not in CACHE:
        targets = target_surfaces(phantom)
        CACHE[key] = targets, Flow(phantom).fitted(Matcher(phantom, cut, targets, 4), nodes, np.full(C["steps"], C["flowreach"]))
    targets, around = CACHE[key]
    matcher = Matcher(phantom, cut, targets)
    areas, source = phantom.node_areas, phantom.nodes
    skin = np.flatnonzero(areas)
    young = np.ones(len(phantom.tets))
    contact = contact_between_organs(phantom, C["contact"])
    caution, fails = 0.0, 0
    tie = np.where(phantom.node_organ == 1, C["utie"], C["tie"])
    for step in range(C["rounds"]):
        t = min(1, step / (0.7 * C["rounds"]))
        k = C["k0"] * (C["k1"] / C["k0"]) ** t
        pairs = matcher.pairs(nodes)
        stiffness, forces = node_springs(pairs, pairs.weights(C["reach"]))
        rest = source.copy()
        volumes = tetrahedra.volumes(nodes, phantom.tets)
        for organ in phantom.organs:
            own = phantom.organ_nodes(organ)
            now = volumes[phantom.tet_organ == phantom.node_organ[own[0]]].sum()
            rest[own] *= np.cbrt(now / phantom.node_volumes[own].sum())
        model = Model(
            nodes, phantom.tets, young, C["poisson"], np.empty(0, np.int64), skin,
            C["t0"] ** (1-t) * (tie * areas)[skin], (Load(rest, nodes, k * forces, around[skin]),), contact,
            k * (stiffness + (caution + C["drag"]) * areas[:, None, None] * np.eye(3)), rest,
        )
        try:
            moved = engine(model).nodes
        except Infeasible:
            caution = 4 * caution + 0.25
            fails += 1
            continue
        nodes, caution = moved, caution / 2
        squeeze = tetrahedra.volumes(nodes, phantom.tets) / tetrahedra.volumes(rest, phantom.tets)
        young = young * np.clip(0.5 / squeeze, 1, 2) ** 2
    return nodes, {"retreats": fails}

CACHE = {}
