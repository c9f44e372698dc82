"""Draws a trial's surfaces onto the target's, and lets the finite elements decide the inside."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from phantom import scoring, tetrahedra
from phantom.errors import Infeasible
from phantom.flow import Flow, node_springs
from phantom.grid import Array
from phantom.matching import Matcher, target_surfaces
from phantom.mechanics import contact_between_organs
from phantom.meshed import Phantom
from phantom.model import Engine, Load, Model
from phantom.simulation import Simulation, infeasible, judge
from phantom.solver.newton import solve

C: dict[str, Any] = dict(  # noqa: C408
    poisson=0.3,
    rounds=24,
    k0=0.02,
    k1=3.0,
    tie=0.003,
    drag=0.03,
    reach0=15,
    reach1=5,
    patch=300.0,
    rest="scaled",
    flow=True,
    contact=0.3,
    uterus=1.0,
)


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
    matcher = Matcher(phantom, cut, target_surfaces(phantom))
    flow = Flow(phantom.nodes, phantom.node_areas)
    areas, source = phantom.node_areas, phantom.nodes
    skin = np.flatnonzero(areas)
    young = np.where(phantom.tet_organ == 1, C["uterus"], 1.0)
    contact = contact_between_organs(phantom, C["contact"])
    caution, fails = 1.0, 0
    for step in range(C["rounds"]):
        t = min(1, step / (0.75 * C["rounds"]))
        k = C["k0"] * (C["k1"] / C["k0"]) ** t
        reach = C["reach0"] * (C["reach1"] / C["reach0"]) ** t
        pairs = matcher.pairs(nodes)
        stiffness, forces = node_springs(pairs, pairs.weights(reach))
        rest = source.copy()
        volumes = tetrahedra.volumes(nodes, phantom.tets)
        for organ in phantom.organs:
            own = phantom.organ_nodes(organ)
            now = volumes[phantom.tet_organ == phantom.node_organ[own[0]]].sum()
            rest[own] *= np.cbrt(now / phantom.node_volumes[own].sum())
        u = nodes - source
        soft = stiffness + 0.02 * areas[:, None, None] * np.eye(3)
        around = source + flow.fit(
            soft / C["patch"], (np.einsum("nij,nj->ni", soft, u) + forces) / C["patch"]
        )
        model = Model(
            nodes,
            phantom.tets,
            young,
            C["poisson"],
            np.empty(0, np.int64),
            skin,
            C["tie"] * areas[skin],
            (Load(rest, nodes, k * forces, around[skin]),),
            contact,
            k * (stiffness + caution * C["drag"] * areas[:, None, None] * np.eye(3)),
            rest,
        )
        try:
            moved = engine(model).nodes
        except Infeasible:
            caution *= 4
            fails += 1
            continue
        nodes, caution = moved, max(1.0, caution / 2)
        squeeze = tetrahedra.volumes(nodes, phantom.tets) / tetrahedra.volumes(rest, phantom.tets)
        young = young * np.clip(0.5 / squeeze, 1, 2) ** 2
    return nodes, {"retreats": fails}
