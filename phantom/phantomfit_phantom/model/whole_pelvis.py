"""Builds model 3, in which the organs lie in tissue and push on each other through it.

The organs keep their own meshes. The tissue is a coarser lattice, held by the pelvic wall. Springs
tie each organ's surface to it: firmly across the surface, and more loosely along it the more the
organ slides. The applicator and the pressures in the hollow organs drive all motion.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from phantomfit_anatomy.grid import Array, move_points
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.model.arrays import Load, Model, Ties
from phantomfit_phantom.model.organs import (
    POISSON,
    STAGES,
    canal_springs,
    contact_between_organs,
    uterus_forces,
)
from phantomfit_phantom.model.packing import Packing
from phantomfit_phantom.model.parameters import AXES, UNEVEN_PRESSURE
from phantomfit_phantom.model.placement import Placement
from phantomfit_phantom.pelvis.tissue import node_normals, wall_springs

TISSUE = 0.125
"""Young's modulus of the tissue between the organs, in N/mm². Only ratios to it have an effect."""
_SHEAR = TISSUE / (2 + 2 * POISSON)
_LONGITUDINAL = _SHEAR * (2 - 2 * POISSON) / (1 - 2 * POISSON)
# The stiffness of the applicator's hold on the canal, in N/mm per mm of canal.
_CANAL_STIFFNESS = 30.0
# Across an organ's surface, the ties are as stiff as a layer of tissue this thick. Along it, they
# are like a layer that is from one to a hundred times as thick, as the sliding goes from 0 to 1.
_LAYER_MM, _MOST_SLIDING = 1.0, 100.0
# A cavity's pressure is this factor times the surrounding shear modulus times the logarithm of its
# volume ratio. The factor is 4/3 in unbounded tissue, and about twice that within the pelvic wall.
_CAVITY = 2.5
# A node's guide follows this many surface nodes of the bladder and the vagina-uterus.
_LEADERS = 12


class _Anatomy:
    """The parts of the model that the parameters leave unchanged."""

    def __init__(self, phantom: Phantom) -> None:
        assert phantom.pelvis is not None
        tissue, wall, count = phantom.pelvis.tissue, phantom.pelvis.wall, len(phantom.nodes)
        lattice, self.placement = tissue.lattice, Placement(phantom)
        self.nodes = np.vstack([phantom.nodes, lattice.nodes])
        self.tets, self.held = np.vstack([phantom.tets, count + lattice.tets]), count + tissue.held
        self.tissue_young = TISSUE * tissue.shares_outside(phantom.nodes, phantom.node_volumes)
        self.skin = skin = np.flatnonzero(phantom.node_areas)
        own = sparse.eye_array(count, format="csr")[skin]
        self.gaps = sparse.hstack([own, -lattice.interpolation(phantom.nodes[skin])], "csr")
        self.core, self.core_stiffness = canal_springs(phantom, self.placement, _CANAL_STIFFNESS)
        self.wall_shift = move_points(self.nodes, wall.motion) - self.nodes
        self.packing = Packing(phantom, self.placement)

        # The bladder and the vagina-uterus are placed. All other nodes follow them, and less so
        # the nearer they are to the wall. That is only where the solver starts.
        self.placed = placed = len(self.placement.bladder) + len(self.placement.uterus)
        leaders, others = skin[skin < placed], self.nodes[placed:]
        distances, nearest = KDTree(self.nodes[leaders]).query(others, _LEADERS)
        room = wall.room_mm(others)
        room[self.held - placed] = 0
        weights = 1 / (distances + 3) ** 2
        weights *= ((room / (room + distances[:, 0] + 1e-9)) ** 2 / weights.sum(axis=1))[:, None]
        entries = weights.ravel(), leaders[nearest].ravel(), _LEADERS * np.arange(len(others) + 1)
        self.following = sparse.csr_array(entries, (len(others), placed))


_anatomy = lru_cache(maxsize=2)(_Anatomy)


def at_rest(phantom: Phantom, parameters: Mapping[str, float], nodes: Array) -> Model:
    """Build the model without loads or applicator, with stress-free organs at `nodes` (n, 3)."""
    parts, count = _anatomy(phantom), len(nodes)
    young, sliding = np.empty((2, count))
    for organ, (own, _) in phantom.pieces.items():
        name = {"vagina_uterus": "vagina", "bladder": "bladder"}.get(organ, "bowel")
        young[own], sliding[own] = parameters[f"{name}_elasticity"], parameters[f"{name}_sliding"]
    areas = phantom.node_areas[parts.skin] / _LAYER_MM
    along = _SHEAR * areas / _MOST_SLIDING ** sliding[parts.skin]
    normals = node_normals(nodes, phantom.triangles)[parts.skin]
    everything = np.vstack([nodes, parts.nodes[count:]])
    return Model(
        nodes=everything,
        tets=parts.tets,
        young=np.r_[young[phantom.tets[:, 0]], parts.tissue_young],
        poisson=POISSON,
        held=parts.held,
        spring_nodes=np.empty(0, np.int64),
        spring_stiffness=np.empty(0),
        ramp=(Load(everything, everything, np.zeros_like(everything), np.empty((0, 3))),),
        meshed=parts.nodes,
        ties=Ties(*wall_springs(parts.gaps, normals, TISSUE * areas, along)),
        tissue_from=count,
    )


def build_pelvis(phantom: Phantom, parameters: Mapping[str, float]) -> Model:
    """Build model 3 from a full set of parameters. Raises `Infeasible` if the grown shape folds."""
    parts, count = _anatomy(phantom), len(phantom.nodes)
    placement, placed, pose = parts.placement, parts.placed, parts.placement.pose(parameters)
    growth = np.zeros_like(parts.nodes)
    growth[:count] = pose.growth

    def guide(share: float) -> Array:
        nodes, moved = parts.nodes + share * parts.wall_shift, placement.guide(pose, share)[:placed]
        nodes[placed:] += share * growth[placed:] + parts.following @ (moved - nodes[:placed])
        nodes[:placed] = moved
        return nodes

    guides = {share: guide(share) for share in np.arange(1, STAGES + 1) / STAGES}
    organs = guides[1.0][:count]
    forces = np.vstack([
        uterus_forces(phantom, placement, pose, parameters)
        + _pressure_forces(phantom, parameters, pose.growth, organs),
        _LONGITUDINAL * parts.packing.forces(parameters),
    ])  # fmt: skip
    in_series = 1 / (1 / parameters["bladder_elasticity"] + 1 / parameters["vagina_elasticity"])
    return replace(
        at_rest(phantom, parameters, organs),
        nodes=parts.nodes,
        spring_nodes=parts.core,
        spring_stiffness=parts.core_stiffness,
        ramp=tuple(
            Load(parts.nodes + share * growth, nodes, share * forces, nodes[parts.core])
            for share, nodes in guides.items()
        ),
        contact=contact_between_organs(phantom, in_series, len(parts.nodes)),
    )


def _pressure_forces(
    phantom: Phantom, parameters: Mapping[str, float], growth: Array, nodes: Array
) -> Array:
    """Compute the forces (n, 3) of the hollow organs' contents on their walls at `nodes`.

    A wall relaxes as its organ fills, which is the `growth` (n, 3). The pressure then has only the
    surroundings to push aside.
    """
    pressures = np.zeros(len(nodes))
    grown = tetrahedra.node_volumes(phantom.nodes + growth, phantom.tets)
    for organ, (own, _) in phantom.pieces.items():
        if ORGAN_TABLE[organ].hollow:
            ratio = grown[own].sum() / phantom.node_volumes[own].sum()
            pressures[own] = _CAVITY * _SHEAR * np.log(ratio)

    # Neighbouring organs that were not contoured press unevenly on the bladder.
    own = phantom.pieces["bladder"][0]
    areas, arms = phantom.node_areas[own], nodes[own] - np.average(nodes[own], 0, grown[own])
    x, y, z = arms.T / np.sqrt(np.average(np.sum(arms**2, axis=1), 0, areas))
    patterns = np.array([x, y, z, x * x - z * z, y * y - z * z, 2 * y * z, 2 * x * z, 2 * x * y])
    amounts = [parameters[it] for it in (*(f"filling_{axis}" for axis in AXES), *UNEVEN_PRESSURE)]
    uneven = 2 * (TISSUE + parameters["bladder_elasticity"]) * (amounts @ patterns)
    pressures[own] += uneven - np.average(uneven, 0, areas)
    return np.asarray(pressures[:, None] * node_normals(nodes, phantom.triangles))
