"""The parts that all models share: the applicator's hold, the force on the uterus, and contact."""

from collections.abc import Mapping

import numpy as np

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.errors import Infeasible
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.model.arrays import Contact
from phantomfit_phantom.model.parameters import AXES
from phantomfit_phantom.model.placement import Placement, Pose

POISSON = 0.45
STAGES = 6
# The radius (one standard deviation) of the tissue that the applicator holds.
CORE_MM = 3.5
# Contact is as stiff as a layer of the two organs' tissue this thick.
CONTACT_LAYER_MM = 0.5


def canal_springs(phantom: Phantom, placement: Placement, per_mm: float) -> tuple[Indices, Array]:
    """Return the nodes that the applicator holds, and the stiffness of their springs in N/mm.

    `per_mm` is the stiffness per mm of canal.
    """
    canal, uterus = placement.canal, placement.uterus
    # Each piece of the canal shares its spring among the nodes around it.
    near = curve.blend_weights(phantom.nodes[uterus], canal, CORE_MM) * phantom.node_volumes[uterus]
    per_piece = per_mm * curve.length(canal) / len(canal)
    stiffness = per_piece * placement.grip @ (near / near.sum(axis=1, keepdims=True))
    stiffness = np.maximum(stiffness - 0.002 * stiffness.max(), 0)
    return uterus[stiffness > 0], stiffness[stiffness > 0]


def uterus_forces(
    phantom: Phantom, placement: Placement, pose: Pose, parameters: Mapping[str, float]
) -> Array:
    """Spread the force of Hoogenboom (2022) over the vagina-uterus, as nodal forces (n, 3) in N.

    Raises `Infeasible` if the grown shape folds.
    """
    nodes, uterus = phantom.nodes, placement.uterus
    volumes = tetrahedra.volumes(nodes + pose.growth, phantom.tets)
    if volumes.min() <= 0:
        raise Infeasible(
            "the padding folds the vagina's stress-free shape"
            if phantom.part == "whole"
            else "the change of volume folds the uterus's stress-free shape"
        )
    total = 1000 * np.array([parameters[f"force_{axis}"] for axis in AXES])
    grown = tetrahedra.lump(volumes, phantom.tets, len(nodes))
    forces = np.zeros_like(nodes)
    forces[uterus] = np.outer(grown[uterus] / grown[uterus].sum(), total)
    return forces


def contact_between_organs(phantom: Phantom, modulus: float, count: int | None = None) -> Contact:
    """Set up the contact between the phantom's organs.

    `modulus` is that of two organs' tissue in series, in N/mm². `count` is the number of nodes in
    the model, if it has more than the organs do.
    """
    second, *further = (int(phantom.organ_nodes(organ)[0]) for organ in phantom.organs[1:])
    stiffness = np.zeros(count or len(phantom.nodes))
    stiffness[: len(phantom.nodes)] = phantom.node_areas * modulus / CONTACT_LAYER_MM
    return Contact(tuple(phantom.surfaces.values()), stiffness, second, tuple(further))
