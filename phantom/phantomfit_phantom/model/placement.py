"""Where the parameters put each organ, and into what shape they grow it, before any force acts."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from phantomfit_anatomy import curve
from phantomfit_anatomy.case import ORGANS
from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.organs import Part
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.model.growth import Padding, filling, widening
from phantomfit_phantom.model.insertion import Insertion, path_on_applicator
from phantomfit_phantom.model.parameters import AXES, PELVIS

PADDINGS = tuple(f"padding_{station}" for station in range(1, 5))
_SWAY = ("tilt_lr", "tilt_ap", "offset_lr", "offset_ap")
IDLE: dict[Part, tuple[str, ...]] = {
    "hr-ctv": (*PADDINGS, "eccentricity"),
    "cervix": (*PADDINGS, "eccentricity"),
    "uterus": (*PADDINGS, *_SWAY),
    "whole": _SWAY,
}
"""The parameters that have no effect in model 2, for each drawn part of the vagina-uterus."""
SQUAT: tuple[Part, ...] = ("hr-ctv", "cervix")
"""The parts that are too short to have a centreline of their own."""

# The bladder neck is sought near where a whole vagina-uterus of this length would begin.
_WHOLE_CANAL_MM = 110.0
_BLEND_MM = 5.0


def idle_parameters(phantom: Phantom) -> set[str]:
    """Return the parameters that have no effect on this phantom."""
    idle = set(IDLE[phantom.part])
    if phantom.pelvis is None:
        return idle | {it.name for it in PELVIS}
    # The packing swells the tissue where the vagina is not drawn.
    idle = idle - set(PADDINGS) | {"room", *(f"bladder_shift_{axis}" for axis in AXES)}
    if phantom.part == "whole" or not len(phantom.pelvis.ring):
        idle.add("ring_room")
    if "rectum" not in phantom.organs:
        idle.add("rectum_volume")
    if phantom.organs == ORGANS:
        idle |= {"bowel_elasticity", "bowel_sliding"}
    return idle


@dataclass(frozen=True, eq=False)
class Pose:
    """The growth and placement of the organs for one set of parameters.

    `growth` (n, 3) is the displacement from the source to the stress-free shape. `shift` (3,) moves
    the bladder, and `insertion` moves the vagina-uterus.
    """

    growth: Array
    shift: Array
    insertion: Insertion


class Placement:
    """The geometry for placing one phantom's organs, computed once for all parameters."""

    def __init__(self, phantom: Phantom) -> None:
        self._phantom, layout = phantom, phantom.layout
        nodes, volumes = phantom.nodes, phantom.node_volumes
        self.bladder, self.uterus = map(phantom.organ_nodes, ORGANS)
        self.canal = canal = layout.canal if layout else phantom.canal
        self._weights = curve.blend_weights(canal, nodes[self.uterus], _BLEND_MM)
        if layout and layout.part in SQUAT:
            self.path, self.grip = layout.path, np.ones(len(canal))
        else:
            self.path, self.grip = path_on_applicator(canal, phantom.applicator)
        self._padding = None
        if phantom.part == "whole":
            self._padding = Padding(nodes[self.uterus], volumes[self.uterus], canal, self._weights)

        below = min(0, curve.length(canal) - _WHOLE_CANAL_MM)
        floor = curve.points_at(self.path, np.array([below]))
        wall = np.unique(phantom.surfaces["bladder"])
        distance = np.linalg.norm(nodes[wall] - floor, axis=1)
        # The single nearest node would jump about with the mesh, and the bladder with it.
        nearness = phantom.node_areas[wall] * np.exp((distance.min() - distance) / 2.0)
        self.neck: Array = nearness @ nodes[wall] / nearness.sum()
        centre = np.average(nodes[self.bladder], axis=0, weights=volumes[self.bladder])
        self._upward = curve.unit(centre - self.neck)

    def pose(self, parameters: Mapping[str, float]) -> Pose:
        """Compute how these parameters grow and move the organs."""
        phantom, bladder, uterus = self._phantom, self.bladder, self.uterus
        nodes, shift = phantom.nodes, _vector(parameters, "bladder_shift")
        growth = np.zeros_like(nodes)
        if phantom.layout and not phantom.pelvis:
            growth += phantom.layout.drift
        elif phantom.pelvis and "rectum" in phantom.organs:
            rectum = phantom.organ_nodes("rectum")
            growth[rectum] = widening(
                nodes[rectum], phantom.node_volumes[rectum], parameters["rectum_volume"]
            )

        swell = filling(
            nodes[bladder], phantom.node_volumes[bladder], parameters["bladder_filling"]
        )
        # The dome leans or rises at constant volume, each point in proportion to its height above
        # the neck. In model 3, uneven pressure does that instead.
        lean = np.outer(self._upward, _vector(parameters, "filling")) * (phantom.pelvis is None)
        leaning = swell @ expm(lean - np.trace(lean) / 3 * np.eye(3))
        growth[bladder] = (nodes[bladder] - self.neck) @ (leaning - np.eye(3))

        growth[uterus] = self._uterus_growth(parameters)
        path = self._moved_path(parameters)
        insertion = Insertion(self.canal, path, self._weights, np.radians(parameters["roll"]))
        return Pose(growth, shift, insertion)

    def guide(self, pose: Pose, share: float = 1.0) -> Array:
        """Return the nodes (n, 3) after this `share` of the pose's growth and motion."""
        guide = self._phantom.nodes + share * pose.growth
        bladder, uterus = (guide[self._phantom.pieces[organ][0]] for organ in ORGANS)
        bladder += share * pose.shift
        uterus[:] = pose.insertion.carry(uterus, share)
        return guide

    def _uterus_growth(self, parameters: Mapping[str, float]) -> Array:
        """Compute the vagina-uterus's growth (k, 3) from its change of volume and padding."""
        own, ratio = self._phantom.nodes[self.uterus], parameters["uterus_volume"]
        if self._phantom.part in SQUAT:
            return np.asarray((np.cbrt(ratio) - 1) * (own - self.canal.mean(axis=0)))
        # The applicator sets a long organ's length, so it grows only across the canal.
        growth = (np.sqrt(ratio) - 1) * (own - self._weights @ self.canal)
        if self._padding:
            growth += self._padding.displacement(np.array([parameters[it] for it in PADDINGS]))
        return np.asarray(growth)

    def _moved_path(self, parameters: Mapping[str, float]) -> Array:
        """Return the canal's path (k, 3) after the eccentricity, depth, tilt and offset."""
        path, layout = self.path, self._phantom.layout
        squat = self._phantom.part in SQUAT
        if layout and not squat:
            path = path + parameters["eccentricity"] * (layout.path - path)
        if parameters["depth"]:
            path = curve.points_at(path, curve.arc_lengths(path) + parameters["depth"])
        if not squat:
            return path
        middle, along = path.mean(axis=0), curve.unit(path[-1] - path[0])
        sides = curve.least_turn(np.array([0.0, 0.0, 1.0]), along).T[:2]
        tilt, offset = np.array([parameters[name] for name in _SWAY]).reshape(2, 2) @ sides
        turn = Rotation.from_rotvec(np.cross(along, tilt), degrees=True)
        return np.asarray(turn.apply(path - middle) + middle + offset)


def _vector(parameters: Mapping[str, float], name: str) -> Array:
    """Collect the three parameters `name`_lr, `name`_ap and `name`_si as a vector."""
    return np.array([parameters[f"{name}_{axis}"] for axis in AXES])
