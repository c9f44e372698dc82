"""Builds models 1 and 2, in which springs stand in for the tissue round the organs."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.cores import side_by_side
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.model.arrays import Load, Model
from phantomfit_phantom.model.organs import (
    POISSON,
    STAGES,
    canal_springs,
    contact_between_organs,
    uterus_forces,
)
from phantomfit_phantom.model.placement import Placement

# The stiffness of the applicator's hold on the canal, in N/mm per mm of canal.
CANAL_STIFFNESS = 10.0
# The stiffness of the surrounding tissue, in N/mm per mm² of surface.
SURROUND_STIFFNESS = 2e-4
# Nothing else holds an optional organ, so its springs are as stiff as a layer of its own tissue
# this thick.
BED_MM = 250.0
HELD_MM = 6.0


class _Anatomy:
    """The parts of the model that the parameters leave unchanged."""

    def __init__(self, phantom: Phantom) -> None:
        self.placement = placement = Placement(phantom)
        nodes, canal, uterus = phantom.nodes, placement.canal, placement.uterus
        self.skin = np.flatnonzero(phantom.node_areas)
        self.core, self.core_stiffness = canal_springs(phantom, placement, CANAL_STIFFNESS)

        self.held = placement.bladder[_patch(nodes[placement.bladder], placement.neck)]
        if phantom.part == "whole":
            self.held = np.concatenate([self.held, uterus[_patch(nodes[uterus], canal[0])]])


_anatomy = lru_cache(maxsize=2)(_Anatomy)


def _patch(nodes: Array, centre: Array) -> Indices:
    """Select the nodes round a point: at least four, so that holding them stops a body turning."""
    distance = np.linalg.norm(nodes - centre, axis=1)
    return np.flatnonzero(distance <= max(HELD_MM, np.sort(distance)[3]))


def build_on_springs(phantom: Phantom, parameters: Mapping[str, float]) -> Model:
    """Build model 1 or 2 from a full set of parameters.

    Raises `Infeasible` if the grown shape folds.
    """
    parts, nodes = _anatomy(phantom), phantom.nodes
    pose, uterus = parts.placement.pose(parameters), parts.placement.uterus
    forces = uterus_forces(phantom, parts.placement, pose, parameters)

    # The surroundings shift with the bladder's base, and make room for the organs. Those of an
    # organ that was drawn in part, or of an optional one, are its own tissue and go all the way.
    room = np.ones((len(nodes), 1))
    room[parts.placement.bladder] = parameters["room"]
    room[uterus] = parameters["room"] if phantom.part == "whole" else 1

    def load(share: float) -> Load:
        guide, shifted = parts.placement.guide(pose, share), nodes + share * pose.shift
        around = shifted + room * (guide - shifted)
        targets = np.concatenate([guide[parts.core], around[parts.skin]])
        return Load(nodes + share * pose.growth, guide, share * forces, targets)

    # The optional organs are hollow like the bladder, and take its modulus.
    wall, muscle = parameters["bladder_elasticity"], parameters["vagina_elasticity"]
    young, surround = np.full(len(nodes), wall), np.full(len(nodes), wall / BED_MM)
    young[uterus] = muscle
    surround[uterus] = surround[parts.placement.bladder] = SURROUND_STIFFNESS
    return Model(
        nodes=nodes,
        tets=phantom.tets,
        young=young[phantom.tets[:, 0]],
        poisson=POISSON,
        held=parts.held,
        spring_nodes=np.concatenate([parts.core, parts.skin]),
        spring_stiffness=np.concatenate(
            [parts.core_stiffness, (surround * phantom.node_areas)[parts.skin]]
        ),
        ramp=tuple(side_by_side(load, np.arange(1, STAGES + 1) / STAGES)),
        contact=contact_between_organs(phantom, 1 / (1 / wall + 1 / muscle)),
    )
