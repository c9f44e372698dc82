"""Corrects a trial by the least further force that takes its surfaces onto the target's.

Outlines show how far a wall moved across itself, but not how far along. The trial's own stiffness
decides that: of all further loads that close the gaps, the likeliest is the least. The loads come
in parts: smooth forces on the whole pelvis, forces on each organ, and pressures in each.

No model has all of a patient's mechanics. So further parts stand for what it lacks: smooth motions
of everything and of each organ, and a factor on the trial's own motion. The size of each part is
estimated from the surfaces, by maximizing the evidence (MacKay 1992). Where the mechanics explain
the surfaces, the factor is near 1 and the smooth motions are small. Elsewhere those take over.

    B (n, 3, k)  the motion for each unit weight     w (k,)   the weights; the motion is B w
    v (k,)       each weight's prior variance, mm²   K, f     the surfaces' springs and forces
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg

from phantomfit_anatomy.grid import Array
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.model.arrays import Model
from phantomfit_phantom.model.whole_pelvis import TISSUE, at_rest
from phantomfit_phantom.pelvis.tissue import node_normals
from phantomfit_phantom.refinement.flow import estimated_variances, smooth_basis, surface_springs
from phantomfit_phantom.refinement.matching import Matcher
from phantomfit_phantom.solver.potential import Potential


class _Part(NamedTuple):
    """A Matérn field of this length, on so many knots, whose motion usually has this size."""

    length_mm: float
    knots: int
    size_mm: float

    def functions(self, points: Array, wall: Array) -> Array:
        """Its basis (n, knots) at the points (n, 3). The knots are spread over the `wall`."""
        return smooth_basis(points, wall, self.length_mm, self.knots)


_PELVIS_FORCE, _ORGAN_FORCE, _PRESSURE = _Part(40, 30, 1.0), _Part(50, 6, 0.7), _Part(40, 6, 0.7)
_SHARED_MOTIONS, _OWN_MOTION = (_Part(70, 110, 3.0), _Part(150, 12, 3.0)), _Part(50, 8, 0.7)
# The trial's loads were fitted to these very surfaces, so its agreement with them proves less than
# it seems to. A narrow prior round 0 makes up for that: the surfaces must earn the trial its share.
_TRIAL_FACTOR_SD = 0.12
# The usual sizes count as this many observed weights.
_PRIOR_WEIGHTS = 2.0


class Correction:
    """Of the trial that has these `parameters` and `nodes` (n, 3). Raises `Infeasible`.

    Attributes:
        trial_factor: The share of the trial's own motion that the corrected one keeps.
    """

    def __init__(self, phantom: Phantom, parameters: Mapping[str, float], nodes: Array) -> None:
        self._source, self._trial, self.trial_factor = phantom.nodes, nodes, 1.0
        parts, sizes = zip(
            *_answers_to_loads(phantom, at_rest(phantom, parameters, nodes)),
            *_smooth_motions(phantom),
            ((nodes - phantom.nodes)[..., None], _TRIAL_FACTOR_SD),
            strict=True,
        )
        self._basis = np.concatenate(parts, axis=2, dtype=np.float32)
        self._part = np.repeat(np.arange(len(parts)), [it.shape[2] for it in parts])
        self._variances = self._usual = np.square(sizes)

    def fitted(self, matcher: Matcher, reaches_mm: Array) -> Array:
        """The corrected nodes (n, 3), by closest points, with a step for each of `reaches_mm`."""
        nodes = self._trial
        for reach_mm in reaches_mm:
            stiffness, pull = surface_springs(matcher, nodes, self._source, reach_mm)
            nodes = self._source + self._likeliest(stiffness, pull)
        return nodes

    def _likeliest(self, stiffness: Array, pull: Array) -> Array:
        """Solves (Bᵀ K B + 1/v) w = Bᵀ f, estimates v anew, and gives B w."""
        used = np.flatnonzero(stiffness.any(axis=(1, 2)))
        basis, prior = self._basis[used], self._variances[self._part]
        flat = basis.reshape(-1, len(prior))
        matrix = flat.T @ (stiffness[used].astype(np.float32) @ basis).reshape(flat.shape)
        # The share of the diagonal covers the rounding of single precision.
        root = linalg.cholesky(matrix + np.diag(1 / prior + 1e-5 * matrix.diagonal()), lower=True)
        weights = linalg.cho_solve((root, True), pull[used].ravel().astype(np.float32) @ flat)

        self._variances = estimated_variances(
            root, prior, weights, self._part, self._usual, _PRIOR_WEIGHTS
        )
        self._variances[-1], self.trial_factor = self._usual[-1], float(weights[-1])
        return np.asarray(self._basis @ weights.astype(np.float32), float)


def _answers_to_loads(phantom: Phantom, model: Model) -> Iterator[tuple[Array, float]]:
    """The organs' motions (n, 3, k) under each part of the further loads, with its usual size."""
    potential = Potential(model)
    potential.set_load(model.ramp[-1])
    potential(potential.inward(model.nodes))
    loads, sizes = zip(*_loads(phantom, model), strict=True)
    answers = potential.responses(np.concatenate(loads, axis=2))[: len(phantom.nodes)]
    ends = np.cumsum([it.shape[2] for it in loads[:-1]])
    for part, size in zip(np.split(answers, ends, axis=2), sizes, strict=True):
        # It is scaled to move the walls by 1 mm along an axis, in the root mean square.
        yield part / np.sqrt(np.average(np.sum(part**2, (1, 2)), 0, phantom.node_areas) / 3), size


def _loads(phantom: Phantom, model: Model) -> Iterator[tuple[Array, float]]:
    """Each part's forces (n, 3, k) on the model's nodes, with its usual size."""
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


def _smooth_motions(phantom: Phantom) -> Iterator[tuple[Array, float]]:
    nodes, wall = phantom.nodes, phantom.node_areas > 0
    for part in _SHARED_MOTIONS:
        yield _each_way(part.functions(nodes, nodes[wall])), part.size_mm
    for own, _ in phantom.pieces.values():
        motions = _each_way(_OWN_MOTION.functions(nodes[own], nodes[own][wall[own]]))
        yield _only_at(own, motions, len(nodes)), _OWN_MOTION.size_mm


def _only_at(own: slice, values: Array, count: int) -> Array:
    """One organ's `values`, and zeros for the others of so many nodes."""
    return np.pad(values, ((own.start, count - own.stop), (0, 0), (0, 0)))


def _each_way(functions: Array) -> Array:
    """Vectors (n, 3, 3k) from functions (n, k): each of them along each axis."""
    return np.asarray(np.einsum("nk,ij->nijk", functions, np.eye(3)).reshape(len(functions), 3, -1))
