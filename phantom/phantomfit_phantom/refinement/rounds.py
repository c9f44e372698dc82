"""Draws a trial's surfaces onto the target's, and lets the finite elements decide the inside.

Two kinds of spring act on each wall. One draws it across itself to the target's surface. The other
ties it to the smooth flow, which settles where along the surface each point belongs. Both stiffen
from round to round, and each round is a model that any engine can solve. Only ratios of stiffness
matter, so the tissue's modulus is 1 and a spring's is per mm² of wall.
"""

import time
from collections.abc import Mapping

import numpy as np
from threadpoolctl import threadpool_limits

from phantomfit_anatomy.grid import Array
from phantomfit_common.errors import Infeasible
from phantomfit_phantom import scoring
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.model.arrays import Engine, Load, Model
from phantomfit_phantom.model.mechanics import contact_between_organs
from phantomfit_phantom.refinement.flow import Flow
from phantomfit_phantom.refinement.matching import Matcher, node_springs, target_surfaces
from phantomfit_phantom.simulation import Simulation, infeasible, judge
from phantomfit_phantom.solver.newton import solve
from phantomfit_phantom.transfer import carried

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
# Where one is crushed below this share, the surfaces are paired wrongly, and the springs let go.
_CRUSHED = 0.3
_ATTEMPTS = 4


def refine(phantom: Phantom, nodes: Array, engine: Engine = solve) -> Simulation:
    """Refine the trial that has these `nodes` (n, 3). Raises `EngineError`.

    Where the phantom has a finer mesh, the result's nodes are those of that.
    """
    started = time.perf_counter()
    with threadpool_limits(1):
        if finer := phantom.finer:
            phantom, nodes = finer, carried(phantom, nodes, finer)
        try:
            nodes, details = _drawn(phantom, nodes, engine)
        except Infeasible as error:
            return infeasible(error, started)
        return judge(phantom, scoring.organ_meshes(phantom, nodes), nodes, details, started)


def _drawn(phantom: Phantom, nodes: Array, engine: Engine) -> tuple[Array, dict[str, object]]:
    """A round that has no equilibrium is tried again with brakes on, and at last given up.

    Raises `Infeasible` if more than half are.
    """
    drawing, solved = _RefinementState(phantom, nodes), 0
    details: Mapping[str, object] = {}
    for number, (across, tie) in enumerate(zip(_ACROSS, _TIES, strict=True), 1):
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                rest = engine(drawing.model(across, tie))
                drawing.go_to(rest.nodes)
            except Infeasible:
                if attempt == _ATTEMPTS and number - solved > len(_ACROSS) / 2:
                    raise
                drawing.brake(across + tie, everywhere=attempt > 2)
            else:
                solved, details = solved + 1, rest.details
                break
    return drawing.nodes, {**details, "rounds": solved, "rounds_given_up": len(_ACROSS) - solved}


class _RefinementState:
    """The state between rounds: the `nodes` (n, 3), and what protects the elements."""

    def __init__(self, phantom: Phantom, nodes: Array) -> None:
        self._phantom, self.nodes = phantom, nodes
        cut, targets = phantom.cut, target_surfaces(phantom)
        self._matcher = Matcher(phantom, cut, targets)
        self._flowed = Flow(phantom).fitted(
            Matcher(phantom, cut, targets, _FLOW_EVERY), nodes, np.full(_FLOW_STEPS, _REACH_MM)
        )
        self._young = np.ones(len(phantom.tets))
        self._trust = _trust(phantom, _squeeze(phantom, self._flowed))
        # Springs that hold each node where it is.
        self._brakes = np.zeros(len(nodes))

    def model(self, across: float, tie: float) -> Model:
        phantom, nodes, trust = self._phantom, self.nodes, self._trust
        areas, pairs = phantom.node_areas, self._matcher.pairs(nodes)
        stiffness, forces = node_springs(pairs, across * pairs.weights(_REACH_MM))
        brakes = (self._brakes * areas)[:, None, None] * np.eye(3)
        skin, rest = np.flatnonzero(areas), _source_with_volumes_of(phantom, nodes)
        return Model(
            nodes=nodes,
            tets=phantom.tets,
            young=self._young,
            poisson=_POISSON,
            held=np.empty(0, np.int64),
            spring_nodes=skin,
            spring_stiffness=(tie * trust * areas)[skin],
            ramp=(Load(rest, nodes, trust[:, None] * forces, self._flowed[skin]),),
            contact=contact_between_organs(phantom, _CONTACT_MODULUS),
            directed_springs=trust[:, None, None] * stiffness + brakes,
            start_rest=rest,
            meshed=phantom.nodes,
        )

    def go_to(self, nodes: Array) -> None:
        """Raises `Infeasible`, and stays, if an element is inverted there."""
        squeeze = _squeeze(self._phantom, nodes)
        if inverted := np.count_nonzero(~(squeeze > 0)):
            raise Infeasible(f"elements inverted: {inverted}")
        self.nodes, self._brakes = nodes, self._brakes / 2
        self._young = self._young * np.clip(_SQUEEZED / squeeze, 1, 2) ** 2
        self._trust = self._trust * _trust(self._phantom, squeeze)

    def brake(self, stiffness: float, *, everywhere: bool) -> None:
        """First only the organs that have crushed elements, so that they hold no others back."""
        organ = self._phantom.node_organ
        braked = np.isin(organ, organ[self._trust < 1])
        if everywhere or not braked.any():
            braked[:] = True
        self._brakes[braked] = 4 * self._brakes[braked] + stiffness


def _source_with_volumes_of(phantom: Phantom, nodes: Array) -> Array:
    """The stress-free shape (n, 3): each organ as in the source, swollen evenly to its size now."""
    rest = phantom.nodes.copy()
    for own, tets in phantom.pieces.values():
        now, before = (tetrahedra.volumes(it[own], tets).sum() for it in (nodes, phantom.nodes))
        rest[own] *= np.cbrt(abs(now) / before)
    return rest


def _squeeze(phantom: Phantom, nodes: Array) -> Array:
    """Each element's volume (m,), as a share of its stress-free one."""
    rest = _source_with_volumes_of(phantom, nodes)
    return tetrahedra.volumes(nodes, phantom.tets) / tetrahedra.volumes(rest, phantom.tets)


def _trust(phantom: Phantom, squeeze: Array) -> Array:
    """The share (n,) of its springs that each node keeps: less within two elements of a crush."""
    own, trust = np.clip(squeeze / _CRUSHED, 0.1, 1) ** 2, np.ones(len(phantom.nodes))
    for _ in range(2):
        np.minimum.at(trust, phantom.tets, own[:, None])
        own = trust[phantom.tets].mean(axis=1)
    return trust
