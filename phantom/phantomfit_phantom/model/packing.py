"""The room that the packing and the ring or ovoids take up in the tissue below the cervix.

Where the vagina was not drawn, it is taken to run on from the lower end of the canal, as the
applicator does in the target. Whatever is put into it swells the tissue there.
"""

from collections.abc import Mapping

import numpy as np

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.model.placement import PADDINGS, Placement

VAGINA_MM = 60.0
# The radius of the plastic round the channel of a ring or an ovoid.
RING_RADIUS_MM = 6.0
# A swelling is spread over a ball of about this radius, so that no one element takes it all.
_SPREAD_MM = 9.0


class Packing:
    """The forces with which the packing and the ring push one phantom's tissue aside.

    The forces for one mm³ at each level of the packing are computed once, and scaled for each
    trial.
    """

    def __init__(self, phantom: Phantom, placement: Placement) -> None:
        assert phantom.pelvis is not None
        self._lattice, ring = phantom.pelvis.tissue.lattice, phantom.pelvis.ring
        self._stations = np.zeros((len(PADDINGS), *self._lattice.nodes.shape))
        self._ring = np.zeros_like(self._lattice.nodes)
        if phantom.part == "whole":  # Its own vagina is padded.
            return
        # The target's applicator is moved back to the source with the canal, and less so further
        # down.
        canal, path = placement.canal, placement.path
        turn = curve.least_turn(*(curve.unit(it[len(it) // 4] - it[0]) for it in (path, canal)))
        line = phantom.applicator
        top = curve.nearest(line, path[:1])[0]
        for station, share in enumerate(np.arange(1, 5) / 4):
            arcs = top - VAGINA_MM * (1 - share + np.linspace(0, 0.25, 4))
            points = curve.points_at(line, arcs) + share * (canal[0] - path[0])
            self._stations[station] = self._swelling(points)
        if len(ring):
            length = np.sum(steps := np.linalg.norm(np.diff(ring, axis=0), axis=1), where=steps < 5)
            volume = np.pi * RING_RADIUS_MM**2 * length
            self._ring = volume * self._swelling((ring - path[0]) @ turn.T + canal[0])

    def forces(self, parameters: Mapping[str, float]) -> Array:
        """Return the forces (n, 3) on the lattice, for a longitudinal modulus of 1 N/mm²."""
        diameters = np.array([parameters[name] for name in PADDINGS])
        volumes = np.pi / 4 * diameters**2 * VAGINA_MM / len(PADDINGS)
        return np.tensordot(volumes, self._stations, 1) + parameters["ring_room"] * self._ring

    def _swelling(self, points: Array) -> Array:
        """Compute the forces (n, 3) of a centre of dilatation spread round the points (k, 3)."""
        lattice = self._lattice
        gaps = curve.nearest(points, lattice.nodes[lattice.tets].mean(axis=1))[1]
        weights = lattice.volumes * np.exp((gaps.min() ** 2 - gaps**2) / _SPREAD_MM**2)
        forces = np.zeros_like(lattice.nodes)
        np.add.at(
            forces, lattice.tets, (weights / weights.sum())[:, None, None] * lattice.gradients
        )
        return forces
