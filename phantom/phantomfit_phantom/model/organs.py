"""What all models have in common: the applicator's hold, the thesis's force, and contact."""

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
    """The nodes that the applicator holds, and their springs. `per_mm` is in N/mm for each mm."""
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
    """The thesis's force at the nodes (n, 3). Raises `Infeasible` if the grown shape folds."""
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
    """`modulus` is that of two organs' tissue in series, in N/mm².

    `count` is the number of the model's nodes, if it has more than the organs'.
    """
    second, *further = (int(phantom.organ_nodes(organ)[0]) for organ in phantom.organs[1:])
    stiffness = np.zeros(count or len(phantom.nodes))
    stiffness[: len(phantom.nodes)] = phantom.node_areas * modulus / CONTACT_LAYER_MM
    return Contact(tuple(phantom.surfaces.values()), stiffness, second, tuple(further))
