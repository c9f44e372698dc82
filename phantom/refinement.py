"""Draws a trial's surfaces onto the target's, and lets the finite elements decide the inside.

Two kinds of spring act on each wall. One draws it across itself to the target's surface. The other
ties it to the smooth flow, which settles where along the surface each point belongs. Both stiffen
from round to round, and each round is a model that any engine can solve. Only ratios of stiffness
matter, so the tissue's modulus is 1 and a spring's is per mm² of wall.
"""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from phantom import scoring, tetrahedra
from phantom.errors import Infeasible
from phantom.flow import Flow
from phantom.grid import Array
from phantom.matching import Matcher, node_springs, target_surfaces
from phantom.mechanics import contact_between_organs
from phantom.meshed import Phantom
from phantom.model import Engine, Load, Model
from phantom.simulation import Simulation, infeasible, judge
from phantom.solver.newton import solve

# Each round's springs across the wall, and its ties to the flow. The last rounds only pair anew.
_ACROSS = np.r_[np.geomspace(0.1, 3.0, 8), 3.0, 3.0]
_TIES = np.r_[np.geomspace(0.1, 1.0, 8), 1.0, 1.0]
# Points further apart than this are ever less likely to be the same tissue.
_REACH_MM = 5.0
_FLOW_STEPS, _FLOW_EVERY = 14, 4
# A hollow organ changes its volume unevenly, which nearly incompressible elements would resist.
_POISSON = 0.3
_CONTACT_MODULUS = 0.3
# An element that is squeezed below this share of its volume is made stiffer, so as not to invert.
_SQUEEZED = 0.5


def refine(phantom: Phantom, nodes: Array, engine: Engine = solve) -> Simulation:
    """Refine the trial that has these `nodes` (n, 3). Raises `EngineError`."""
    started = time.perf_counter()
    with threadpool_limits(1):
        try:
            nodes, details = _drawn(phantom, nodes, engine)
        except Infeasible as error:
            return infeasible(error, started)
        return judge(phantom, scoring.organ_meshes(phantom, nodes), nodes, details, started)


def _drawn(phantom: Phantom, nodes: Array, engine: Engine) -> tuple[Array, dict[str, object]]:
    """A round that has no equilibrium is given up, and the next take shorter steps."""
    cut = phantom.layout.cut if phantom.layout else np.zeros(len(nodes), bool)
    targets = target_surfaces(phantom)
    flowed = Flow(phantom).fitted(
        Matcher(phantom, cut, targets, _FLOW_EVERY), nodes, np.full(_FLOW_STEPS, _REACH_MM)
    )
    matcher, areas = Matcher(phantom, cut, targets), phantom.node_areas
    skin = np.flatnonzero(areas)
    young, caution = np.ones(len(phantom.tets)), 0.0
    failures: list[Infeasible] = []
    details: dict[str, object] = {}
    for across, tie in zip(_ACROSS, _TIES, strict=True):
        pairs = matcher.pairs(nodes)
        stiffness, forces = node_springs(pairs, across * pairs.weights(_REACH_MM))
        rest = _source_with_volumes_of(phantom, nodes)
        model = Model(
            nodes=nodes,
            tets=phantom.tets,
            young=young,
            poisson=_POISSON,
            held=np.empty(0, np.int64),
            spring_nodes=skin,
            spring_stiffness=tie * areas[skin],
            ramp=(Load(rest, nodes, forces, flowed[skin]),),
            contact=contact_between_organs(phantom, _CONTACT_MODULUS),
            directed_springs=stiffness + across * caution * areas[:, None, None] * np.eye(3),
            start_rest=rest,
        )
        try:
            moved = engine(model)
            before, after = (tetrahedra.volumes(it, phantom.tets) for it in (rest, moved.nodes))
            if not (after > 0).all():
                raise Infeasible("elements inverted")
        except Infeasible as error:
            failures.append(error)
            caution = 4 * caution + 0.25
            continue
        nodes, details, caution = moved.nodes, dict(moved.details), caution / 2
        young = young * np.clip(_SQUEEZED * before / after, 1, 2) ** 2
    if len(failures) > len(_ACROSS) / 2:
        raise failures[-1]
    return nodes, details | {"rounds": len(_ACROSS), "rounds_given_up": len(failures)}


def _source_with_volumes_of(phantom: Phantom, nodes: Array) -> Array:
    """The stress-free shape (n, 3): each organ as in the source, swollen evenly to its size now."""
    rest = phantom.nodes.copy()
    for organ in phantom.organs:
        own, tets = phantom.organ_nodes(organ), phantom.organ_tets(organ)
        now, before = (tetrahedra.volumes(it, tets).sum() for it in (nodes, phantom.nodes))
        rest[own] *= np.cbrt(now / before)
    return rest
