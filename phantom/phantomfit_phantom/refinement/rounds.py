"""Pulls a trial's surfaces onto the target's, and lets the finite elements decide the inside.

Two kinds of spring act on each organ's wall. One pulls it along its normal to the target's surface.
The other ties each point to its place along the surface, which comes from the `Estimate`, or from a
smooth flow in models 1 and 2. Both kinds stiffen from round to round, and each round is a model
that any engine can solve. Only ratios of stiffness matter, so the tissue's modulus is 1 and a
spring's stiffness is per mm² of wall.
"""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from phantomfit_anatomy.grid import Array
from phantomfit_common.errors import Infeasible
from phantomfit_phantom import scoring
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.model.arrays import Engine, Load, Model
from phantomfit_phantom.model.organs import contact_between_organs
from phantomfit_phantom.refinement.estimate import Estimate, Rival
from phantomfit_phantom.refinement.flow import Flow
from phantomfit_phantom.refinement.matching import REACH_MM, Matcher, node_springs, target_surfaces
from phantomfit_phantom.simulation import Simulation, infeasible, judge
from phantomfit_phantom.solver.newton import solve
from phantomfit_phantom.transfer import carried
from phantomfit_phantom.uncertainty.posterior import Posterior

# The stiffness of each round's springs across the wall, and of its ties along it. The last rounds
# keep their stiffness, and only pair the surfaces anew.
_Rounds = Sequence[tuple[float, float]]
_ROUNDS: _Rounds = [
    *zip(np.geomspace(0.1, 3, 8), np.geomspace(0.1, 1, 8), strict=True),
    *[(3, 1)] * 2,
]
# These suffice where the surfaces are close already.
_LAST_ROUNDS: _Rounds = [(1.0, 1.5), (2.0, 2.0), (3.0, 2.0), (3.0, 2.0)]
_FLOW_STEPS, _EVERY = 14, 4
# A hollow organ changes its volume unevenly, which nearly incompressible elements would resist.
_POISSON = 0.3
_CONTACT_MODULUS = 0.3
# An element that is squeezed below this share of its volume is made stiffer, so as not to invert.
_SQUEEZED = 0.5
# Where an element is crushed below the first share, the surfaces are paired wrongly, and the
# springs are weakened. Below the second, the rounds do not start from the corrected nodes.
_CRUSHED, _CRUSHED_AT_START = 0.3, 0.15
_ATTEMPTS = 4


def refine(
    phantom: Phantom,
    nodes: Array,
    engine: Engine = solve,
    parameters: Mapping[str, float] | None = None,
    rivals: Sequence[Rival] = (),
) -> Simulation:
    """Refine the trial that has these `nodes` (n, 3). Raises `EngineError`.

    Model 3 takes its stiffnesses from the trial's `parameters`, or else from the first guess. Its
    result has a `Posterior` among its arrays, which the `rivals` widen. If the phantom has a finer
    mesh, the result's nodes belong to that mesh.
    """
    started, mesh, arrays = time.perf_counter(), phantom.finer or phantom, {}
    with threadpool_limits(1):
        try:
            if phantom.pelvis:
                estimate = Estimate(phantom, parameters or {}, nodes)
                nodes, details = finished(phantom, nodes, estimate, engine)
                places = carried(mesh, nodes, phantom)
                strays = estimate.outlines.stray_points(places)
                arrays = Posterior.of(places, estimate.sources(places, rivals), strays).to_arrays()
                details |= estimate.details()
            else:
                nodes, details = _drawn(_after_flow(mesh, carried(phantom, nodes, mesh)), engine)
        except Infeasible as error:
            return infeasible(error, started)
        result = judge(mesh, scoring.organ_meshes(mesh, nodes), nodes, details, started)
    return replace(result, arrays=arrays) if result.objectives else result


def _after_flow(phantom: Phantom, nodes: Array) -> "_RefinementState":
    """Fit a smooth flow from `nodes`, and set up the rounds of models 1 and 2 with it."""
    targets = target_surfaces(phantom)
    matcher = Matcher(phantom, phantom.cut, targets, _EVERY)
    flowed = Flow(phantom).fitted(matcher, nodes, np.full(_FLOW_STEPS, REACH_MM))
    return _RefinementState(phantom, Matcher(phantom, phantom.cut, targets), nodes, flowed, _ROUNDS)


def finished(
    phantom: Phantom, trial: Array, estimate: Estimate, engine: Engine = solve
) -> tuple[Array, dict[str, object]]:
    """Run the rounds that follow an estimate, and return the nodes (n, 3) and the run's details.

    The rounds begin at the corrected nodes, unless those crush an element. Raises `Infeasible`.
    """
    mesh, correction = phantom.finer or phantom, estimate.correction
    corrected, outline = (
        carried(phantom, it, mesh) for it in (correction.nodes, correction.outline)
    )
    crushed = mesh.tet_organ[_squeeze(mesh, corrected) < _CRUSHED_AT_START]
    start = (carried(phantom, trial, mesh), _ROUNDS) if len(crushed) else (corrected, _LAST_ROUNDS)
    drawing = _RefinementState(mesh, estimate.outlines.matcher(mesh), start[0], corrected, start[1])
    shares = np.repeat(estimate.error_shares, [len(mesh.organ_nodes(it)) for it in mesh.organs])
    drawing.outline_errors = shares[:, None] * (outline - corrected)
    drawing.tied, drawing.outline_trust = outline - drawing.outline_errors, 1 - shares
    drawing.relaxed = ~np.isin(mesh.node_organ, crushed)
    return _drawn(drawing, engine)


def _drawn(drawing: "_RefinementState", engine: Engine) -> tuple[Array, dict[str, object]]:
    """Solve the rounds in turn, and return the nodes (n, 3) and the run's details.

    A round without an equilibrium is retried with springs that hold the nodes back, and is skipped
    if that fails too. Raises `Infeasible` if more than half of the rounds are skipped.
    """
    solved = 0
    details: Mapping[str, object] = {}
    for number, (across, tie) in enumerate(drawing.rounds, 1):
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                rest = engine(drawing.model(across, tie))
                drawing.go_to(rest.nodes)
            except Infeasible:
                if attempt == _ATTEMPTS and number - solved > len(drawing.rounds) / 2:
                    raise
                drawing.brake(across + tie, everywhere=attempt > 2)
            else:
                solved, details = solved + 1, rest.details
                break
    return drawing.nodes, {
        **details,
        "rounds": solved,
        "rounds_given_up": len(drawing.rounds) - solved,
    }


class _RefinementState:
    """The state between rounds: the current `nodes` (n, 3), and the safeguards against inversion.

    Attributes:
        tied: Where (n, 3) the walls are tied to. At first those are the `flowed` nodes.
        relaxed: Which nodes (n,) belong to organs that are stress-free at the `flowed` nodes. The
            other organs are stress-free in the source's shape.
        outline_errors: How far (n, 3) the drawn outline is taken to lie from the wall.
        outline_trust: The share (n,) of a round's stiffness with which the outline pulls.
    """

    def __init__(
        self, phantom: Phantom, matcher: Matcher, nodes: Array, flowed: Array, rounds: _Rounds
    ) -> None:
        self.rounds, self.relaxed = rounds, np.zeros(len(nodes), bool)
        self._phantom, self.nodes, self._flowed = phantom, nodes, flowed
        self._matcher, self.tied = matcher, flowed
        self.outline_errors, self.outline_trust = np.zeros_like(nodes), np.ones(len(nodes))
        self._young = np.ones(len(phantom.tets))
        self._trust = _trust(phantom, _squeeze(phantom, self._flowed))
        # Springs that hold each node where it is.
        self._brakes = np.zeros(len(nodes))

    def model(self, across: float, tie: float) -> Model:
        """Pair the surfaces anew, and build a round's model with these two spring stiffnesses."""
        phantom, nodes, trust = self._phantom, self.nodes, self._trust
        areas, pairs = phantom.node_areas, self._matcher.pairs(nodes + self.outline_errors)
        weights = pairs.weights(REACH_MM) * (pairs.shares @ self.outline_trust)
        stiffness, forces = node_springs(pairs, across * weights)
        brakes = (self._brakes * areas)[:, None, None] * np.eye(3)
        skin, rest = np.flatnonzero(areas), _source_with_volumes_of(phantom, nodes)
        rest[self.relaxed] = self._flowed[self.relaxed]
        return Model(
            nodes=nodes,
            tets=phantom.tets,
            young=self._young,
            poisson=_POISSON,
            held=np.empty(0, np.int64),
            spring_nodes=skin,
            spring_stiffness=(tie * trust * areas)[skin],
            ramp=(Load(rest, nodes, trust[:, None] * forces, self.tied[skin]),),
            contact=contact_between_organs(phantom, _CONTACT_MODULUS),
            directed_springs=trust[:, None, None] * stiffness + brakes,
            start_rest=rest,
            meshed=phantom.nodes,
        )

    def go_to(self, nodes: Array) -> None:
        """Accept a round's nodes, stiffen squeezed elements and weaken springs near crushed ones.

        If an element is inverted, it raises `Infeasible` and changes nothing.
        """
        squeeze = _squeeze(self._phantom, nodes)
        if inverted := np.count_nonzero(~(squeeze > 0)):
            raise Infeasible(f"elements inverted: {inverted}")
        self.nodes, self._brakes = nodes, self._brakes / 2
        self._young = self._young * np.clip(_SQUEEZED / squeeze, 1, 2) ** 2
        self._trust = self._trust * _trust(self._phantom, squeeze)

    def brake(self, stiffness: float, *, everywhere: bool) -> None:
        """Stiffen the springs that hold the nodes where they are.

        Unless `everywhere` is set, this affects only the organs with crushed elements, if there are
        any, so that the others stay free to move.
        """
        organ = self._phantom.node_organ
        braked = np.isin(organ, organ[self._trust < 1])
        if everywhere or not braked.any():
            braked[:] = True
        self._brakes[braked] = 4 * self._brakes[braked] + stiffness


def _source_with_volumes_of(phantom: Phantom, nodes: Array) -> Array:
    """Return the stress-free shape (n, 3): each source organ, scaled to its volume at `nodes`."""
    rest = phantom.nodes.copy()
    for own, tets in phantom.pieces.values():
        now, before = (tetrahedra.volumes(it[own], tets).sum() for it in (nodes, phantom.nodes))
        rest[own] *= np.cbrt(abs(now) / before)
    return rest


def _squeeze(phantom: Phantom, nodes: Array) -> Array:
    """Compute each element's volume (m,) as a share of its stress-free volume."""
    rest = _source_with_volumes_of(phantom, nodes)
    return tetrahedra.volumes(nodes, phantom.tets) / tetrahedra.volumes(rest, phantom.tets)


def _trust(phantom: Phantom, squeeze: Array) -> Array:
    """Compute the share (n,) of its springs' stiffness that each node keeps.

    It is below 1 within two elements of a crushed one.
    """
    own, trust = np.clip(squeeze / _CRUSHED, 0.1, 1) ** 2, np.ones(len(phantom.nodes))
    for _ in range(2):
        np.minimum.at(trust, phantom.tets, own[:, None])
        own = trust[phantom.tets].mean(axis=1)
    return trust
