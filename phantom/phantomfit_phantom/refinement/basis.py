"""The motions that a refinement may add to a trial, and the errors that its outlines may have.

The basis comes in parts, each a set of smooth patterns that share one prior size. The first parts
are the model's responses to smooth forces on the whole pelvis, to forces on each organ, and to
pressures in each organ. No model has all of a patient's mechanics, so further parts stand for what
it lacks: smooth motions of everything, of each organ, and of the tissue. One part is the trial's
own motion. The last parts are contouring errors, which shift each organ's outline along its normals
but move no tissue.
"""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array, move_points
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.meshing.lattice import Lattice
from phantomfit_phantom.model.arrays import Model
from phantomfit_phantom.model.whole_pelvis import TISSUE, at_rest
from phantomfit_phantom.pelvis.following import nearby_weights
from phantomfit_phantom.pelvis.tissue import node_normals
from phantomfit_phantom.refinement.flow import smooth_basis
from phantomfit_phantom.solver.potential import Potential

Patterns = NDArray[np.floating[Any]]


class Part(NamedTuple):
    """One part of the basis: k displacement patterns that share a prior size.

    The patterns are given at the phantom's nodes (n, 3, k) and at the pairs' source points
    (p, 3, k). With standard normal weights they move the tissue by about 1 mm. `size` is the prior
    standard deviation of the weights.
    """

    at_nodes: Patterns
    at_pairs: Patterns
    size: float
    kind: Literal["motion", "trial", "outline"] = "motion"


class _Matern(NamedTuple):
    """A Matérn field, given by its length scale, its number of knots and its typical size."""

    length_mm: float
    knots: int
    size_mm: float

    def functions(self, points: Array, among: Array) -> Array:
        """Evaluate its basis (n, knots) at the points (n, 3), with knots chosen from `among`."""
        return smooth_basis(points, among, self.length_mm, self.knots)


_PELVIS_FORCE, _ORGAN_FORCE = _Matern(40, 30, 1.0), _Matern(50, 6, 0.7)
_PRESSURE, _OWN_MOTION = _Matern(40, 6, 0.7), _Matern(50, 8, 0.7)
_SHARED_MOTIONS = _Matern(70, 110, 3.0), _Matern(150, 12, 3.0)
# Pairs of points show finer motion than outlines do: in the organs, and in the tissue by itself.
_FINE_MOTION, _TISSUE_MOTION = _Matern(22, 100, 1.3), _Matern(35, 40, 1.5)
# The spatially correlated part of the outlines' error, for a `contour_sd_mm` of 1.
_OUTLINE = _Matern(16, 40, 0.5)
# The trial's loads were fitted to these same surfaces, so its agreement with them proves less than
# it seems to. A narrow prior round 0 makes up for that: the trial's motion is kept only as far as
# the surfaces support it.
_TRIAL_FACTOR_SD = 0.12
# A point this near to an organ moves with it.
_ON_WALL_MM = 1.5
# Smooth motions fade to nothing over this distance from the pelvic wall.
_FADE_MM = 12.0


class Basis:
    """The basis of the refinement for one phantom of model 3.

    Attributes:
        with_wall: How far (p, 3) each pair's source point moves with the pelvic wall alone.
        in_organs: Which pairs (p,) lie in an organ.
    """

    def __init__(self, phantom: Phantom) -> None:
        assert phantom.pelvis is not None
        self._phantom, pelvis = phantom, phantom.pelvis
        self._points = points = pelvis.evidence.pairs.source
        self._sd_mm = pelvis.evidence.contour_sd_mm
        within = Lattice(phantom.nodes, phantom.tets).interpolation(points)
        self.in_organs = np.linalg.norm(within @ phantom.nodes - points, axis=1) < _ON_WALL_MM
        inside, room = self.in_organs[:, None], pelvis.wall.room_mm(points)
        self._from_organs = sparse.csr_array(within * inside)
        self._from_tissue = sparse.csr_array(pelvis.tissue.lattice.interpolation(points) * ~inside)
        self._free = np.where(self.in_organs, 1, np.clip(room / _FADE_MM, 0, 1))[:, None]
        self.with_wall = (1 - self._free) * (move_points(points, pelvis.wall.motion) - points)
        nearby, gaps = nearby_weights(KDTree(phantom.nodes), points)
        share = ~inside * (room / (room + gaps + 1e-9))[:, None] ** 2
        self._following = sparse.csr_array(self._from_organs + nearby * share)
        self._smooth = list(self._smooth_motions())

    def parts(self, parameters: Mapping[str, float], nodes: Array) -> list[Part]:
        """Build all parts for the trial with these `parameters` and `nodes`.

        Raises `Infeasible`.
        """
        phantom = self._phantom
        trial = (nodes - phantom.nodes)[..., None]
        return [
            *self._answers_to_loads(at_rest(phantom, parameters, nodes)),
            *self._smooth,
            Part(trial, _applied(self._following, trial), _TRIAL_FACTOR_SD, "trial"),
            *self._outline_errors(nodes),
        ]

    def _answers_to_loads(self, model: Model) -> Iterator[Part]:
        """Yield the parts that are the model's linear responses to smooth forces and pressures."""
        phantom, potential = self._phantom, Potential(model)
        potential.set_load(model.ramp[-1])
        potential(potential.inward(model.nodes))
        loads, sizes = zip(*_loads(phantom, model), strict=True)
        answers = potential.responses(np.concatenate(loads, axis=2))
        ends = np.cumsum([it.shape[2] for it in loads[:-1]])
        for part, size in zip(np.split(answers, ends, axis=2), sizes, strict=True):
            organs, tissue = np.split(part, [len(phantom.nodes)])
            # It is scaled to move the walls by 1 mm along an axis, in the root mean square.
            scale = np.sqrt(np.average(np.sum(organs**2, (1, 2)), 0, phantom.node_areas) / 3)
            at_pairs = _applied(self._from_organs, organs) + _applied(self._from_tissue, tissue)
            yield Part(organs / scale, at_pairs / scale, size)

    def _smooth_motions(self) -> Iterator[Part]:
        """Yield the parts that follow no mechanics: shared, each organ's own, and the tissue's."""
        nodes, wall, points = self._phantom.nodes, self._phantom.node_areas > 0, self._points
        shared = [(it, nodes[wall]) for it in _SHARED_MOTIONS]
        for field, among in shared + [(_FINE_MOTION, np.vstack([points, nodes]))] * bool(
            len(points)
        ):
            at_pairs = self._free * field.functions(points, among)
            yield Part(_each_way(field.functions(nodes, among)), _each_way(at_pairs), field.size_mm)
        for own, _ in self._phantom.pieces.values():
            motions = _each_way(_OWN_MOTION.functions(nodes[own], nodes[own][wall[own]]))
            motions = _only_at(own, motions, len(nodes))
            yield Part(motions, _applied(self._from_organs, motions), _OWN_MOTION.size_mm)
        if (outside := ~self.in_organs).any():
            motions = _each_way(
                outside[:, None] * _TISSUE_MOTION.functions(points, points[outside])
            )
            yield Part(np.zeros((len(nodes), *motions.shape[1:])), motions, _TISSUE_MOTION.size_mm)

    def _outline_errors(self, nodes: Array) -> Iterator[Part]:
        """Yield each organ's contouring errors, which point along its normals at `nodes`."""
        phantom = self._phantom
        normals = curve.unit(node_normals(nodes, phantom.triangles))
        for own, _ in phantom.pieces.values():
            sizes = _OUTLINE.functions(nodes[own], nodes[own][phantom.node_areas[own] > 0])
            errors = _only_at(own, normals[own, :, None] * sizes[:, None], len(nodes))
            none = np.zeros((len(self._points), *errors.shape[1:]), np.float32)
            yield Part(errors, none, _OUTLINE.size_mm * self._sd_mm, "outline")


def _applied(matrix: sparse.csr_array, patterns: Patterns) -> Array:
    """Interpolate patterns (n, 3, k) with a matrix (p, n), giving (p, 3, k)."""
    return np.asarray(matrix @ patterns.reshape(len(patterns), -1)).reshape(-1, *patterns.shape[1:])


def _loads(phantom: Phantom, model: Model) -> Iterator[tuple[Patterns, float]]:
    """Yield each part's forces (n, 3, k) on the model's nodes, with the part's prior size."""
    nodes, first = model.nodes, len(phantom.tets)
    filled = np.abs(tetrahedra.volumes(nodes, model.tets))
    filled[first:] *= model.young[first:] / TISSUE
    volumes = tetrahedra.lump(filled, model.tets, len(nodes))[:, None]
    wall = nodes[np.flatnonzero(phantom.node_areas)]
    yield _each_way(volumes * _PELVIS_FORCE.functions(nodes, wall)), _PELVIS_FORCE.size_mm
    normals = node_normals(nodes, phantom.triangles)
    for own, _ in phantom.pieces.values():
        wall = nodes[own][phantom.node_areas[own] > 0]
        forces = _each_way(volumes[own] * _ORGAN_FORCE.functions(nodes[own], wall))
        yield _only_at(own, forces, len(nodes)), _ORGAN_FORCE.size_mm
        forces = normals[own, :, None] * _PRESSURE.functions(nodes[own], wall)[:, None]
        yield _only_at(own, forces, len(nodes)), _PRESSURE.size_mm


def _only_at(own: slice, values: Patterns, count: int) -> Patterns:
    """Pad one organ's `values` with zeros at the other nodes, to `count` nodes in all."""
    return np.pad(values, ((own.start, count - own.stop), (0, 0), (0, 0)))


def _each_way(functions: Array) -> Patterns:
    """Turn scalar functions (n, k) into vector patterns (n, 3, 3k), one along each axis."""
    return np.kron(np.eye(3, dtype=np.float32), functions.astype(np.float32)[:, None])
