"""Builds the mechanical model of a phantom from the ten parameters."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from phantom import curve, tetrahedra
from phantom.errors import Infeasible
from phantom.grid import Array, Indices
from phantom.growth import Padding, filling
from phantom.insertion import Insertion, path_on_applicator
from phantom.model import Contact, Load, Model
from phantom.prepare import Phantom

POISSON = 0.45
STAGES = 6
# The applicator's hold on the canal, in N/mm for each mm of its length, and the radius (one
# standard deviation) of the tissue that it holds.
CANAL_STIFFNESS = 10.0
CORE_MM = 3.5
# The surrounding tissue, in N/mm for each mm² of surface.
SURROUND_STIFFNESS = 2e-4
# Contact is as stiff as a layer of the two organs' tissue this thick.
CONTACT_LAYER_MM = 0.5
HELD_MM = 6.0
# The bladder neck is sought near where a whole vagina-uterus of this length would begin.
_WHOLE_CANAL_MM = 110.0


class _Anatomy:
    """The parts of the model that the parameters leave unchanged."""

    def __init__(self, phantom: Phantom) -> None:
        nodes, canal, count = phantom.nodes, phantom.canal, len(phantom.nodes)
        self.bladder, self.uterus = (np.flatnonzero(phantom.node_organ == k) for k in (0, 1))
        self.volumes = tetrahedra.lump(tetrahedra.volumes(nodes, phantom.tets), phantom.tets, count)
        skin = np.concatenate(list(phantom.surfaces.values()))
        self.areas = tetrahedra.lump(tetrahedra.areas(nodes, skin), skin, count)
        self.skin = np.unique(skin)

        own, volumes = nodes[self.uterus], self.volumes[self.uterus]
        weights = curve.blend_weights(canal, own, 5.0)
        path, grip = path_on_applicator(canal, phantom.applicator)
        self.insertion = Insertion(canal, path, weights)
        self.padding = Padding(own, volumes, canal, weights)

        # Each piece of the canal shares its spring among the nodes around it.
        near = curve.blend_weights(own, canal, CORE_MM) * volumes
        per_piece = CANAL_STIFFNESS * curve.length(canal) / len(canal)
        stiffness = per_piece * grip @ (near / near.sum(axis=1, keepdims=True))
        stiffness = np.maximum(stiffness - 0.002 * stiffness.max(), 0)
        self.core = self.uterus[stiffness > 0]
        self.core_stiffness = stiffness[stiffness > 0]

        self.introitus = self.uterus[_patch(own, canal[0])]
        floor = curve.points_at(path, np.array([min(0, curve.length(canal) - _WHOLE_CANAL_MM)]))
        wall = np.unique(phantom.surfaces["bladder"])
        distance = np.linalg.norm(nodes[wall] - floor, axis=1)
        # The single nearest node would jump about with the mesh, and the bladder with it.
        nearness = self.areas[wall] * np.exp((distance.min() - distance) / 2.0)
        self.neck_point = nearness @ nodes[wall] / nearness.sum()
        self.neck = self.bladder[_patch(nodes[self.bladder], self.neck_point)]


_anatomy = lru_cache(maxsize=2)(_Anatomy)


def _patch(nodes: Array, centre: Array) -> Indices:
    """The nodes around a point: enough of them to hold a body against turning."""
    distance = np.linalg.norm(nodes - centre, axis=1)
    return np.flatnonzero(distance <= max(HELD_MM, np.sort(distance)[3]))


def build_model(phantom: Phantom, parameters: Mapping[str, float]) -> Model:
    """The model for all ten parameters. Raises `Infeasible` if the grown shape folds."""
    parts, nodes = _anatomy(phantom), phantom.nodes
    bladder, uterus = parts.bladder, parts.uterus
    padded = parts.padding.displacement(np.array([parameters[f"padding_{k}"] for k in range(1, 5)]))
    swell = filling(nodes[bladder], parts.volumes[bladder], parameters["bladder_filling"])
    growth = np.concatenate([(nodes[bladder] - parts.neck_point) @ (swell - np.eye(3)), padded])
    if tetrahedra.volumes(nodes + growth, phantom.tets).min() <= 0:
        raise Infeasible("the padding folds the vagina's stress-free shape")

    total = 1000 * np.array([parameters[f"force_{axis}"] for axis in ("lr", "ap", "si")])
    grown = tetrahedra.lump(
        tetrahedra.volumes(nodes + growth, phantom.tets), phantom.tets, len(nodes)
    )
    forces = np.zeros_like(nodes)
    forces[uterus] = np.outer(grown[uterus] / grown[uterus].sum(), total)

    def load(share: float) -> Load:
        rest = nodes + share * growth
        guide = np.concatenate([rest[bladder], parts.insertion.carry(rest[uterus], share)])
        return Load(
            rest, guide, share * forces, np.concatenate([guide[parts.core], nodes[parts.skin]])
        )

    young = np.array([parameters["bladder_elasticity"], parameters["vagina_elasticity"]])
    in_series = 1 / np.sum(1 / young)
    return Model(
        nodes=nodes,
        tets=phantom.tets,
        young=young[phantom.tet_organ],
        poisson=POISSON,
        held=np.concatenate([parts.neck, parts.introitus]),
        spring_nodes=np.concatenate([parts.core, parts.skin]),
        spring_stiffness=np.concatenate(
            [parts.core_stiffness, SURROUND_STIFFNESS * parts.areas[parts.skin]]
        ),
        ramp=tuple(load(stage / STAGES) for stage in range(1, STAGES + 1)),
        contact=Contact(
            (phantom.surfaces["bladder"], phantom.surfaces["vagina_uterus"]),
            parts.areas * in_series / CONTACT_LAYER_MM,
            len(bladder),
        ),
    )
