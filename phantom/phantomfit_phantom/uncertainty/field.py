"""Spreads a refinement's uncertainty from the phantom's nodes to every point of the target."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from phantomfit_anatomy.case import Case
from phantomfit_anatomy.distance_maps import DistanceMap
from phantomfit_anatomy.field import Field
from phantomfit_anatomy.grid import Array, Grid, move_points
from phantomfit_anatomy.random_fields import smooth_vectors
from phantomfit_phantom.meshing.knots import between_knots, even_knots
from phantomfit_phantom.meshing.vectors import Singles
from phantomfit_phantom.pelvis.following import nearby_weights
from phantomfit_phantom.pelvis.tissue import Pelvis
from phantomfit_phantom.uncertainty.posterior import Posterior, known_from, narrowed, radius_mm

# The tissue's own error along an axis, the share of the nearby organs' motion that adds to it, and
# the distance from an organ at which it reaches its full size.
_TISSUE_MM, _TISSUE_SHARE, _TISSUE_REACH_MM = 0.5, 0.08, 5.0
# The error of the rigid alignment along an axis: where the bones of both scans have checked it, and
# where they have not. These are assumptions, as are the next two figures.
_CHECKED_MM, _UNCHECKED_MM = 0.5, 1.5
# The model holds all soft tissue beyond its wall still, and that may well have moved this far.
_HELD_MM = 4.0
# A loop that only one scan has drawn may have come from this far away.
_STRAY_MM, _STRAY_REACH_MM = 6.0, 8.0
# The errors of the wall reach this far in from it, and those of bones this far out.
_WALL_REACH_MM, _BONE_REACH_MM = 12.0, 30.0
# The error that the posterior's modes do not explain is taken to be correlated over this distance.
_REST_MM = 18.0
_KNOT_MM, _CHUNK = 4.0, 50_000


class _Local(NamedTuple):
    """The error at some points (n, 3).

    Attributes:
        weights: The share (n, nodes) that each point has of each node's modes.
        aligned_mm: The size (n,) of the rigid alignment's error, which is one shift for all.
        rest: The covariance (n, 3, 3) of all else.
    """

    weights: sparse.csr_array
    aligned_mm: Array
    rest: Array


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The error of the source point that a refined fit gives for each point of the target."""

    case: Case
    pelvis: Pelvis
    posterior: Posterior

    def radius_mm(self, points: Array) -> Array:
        """Compute the 95% radius (n,) in mm at target points (n, 3).

        The true source point lies within that distance of the fitted one with a probability of 95%.
        """
        parts = np.array_split(points, 1 + len(points) // _CHUNK)
        return np.concatenate([radius_mm(self._covariance(it)) for it in parts])

    def radius_map(self, grid: Grid) -> Singles:
        """Compute the 95% radius in mm at every voxel of a grid, by interpolating between knots."""
        knots, points = even_knots(grid, _KNOT_MM)
        radii = self.radius_mm(points.reshape(-1, 3)).reshape(points.shape[:3])
        radii = between_knots(grid, knots, radii).clip(radii.min())
        return np.asarray(np.rint(64 * radii) / 64, np.float32)  # Such steps compress better.

    def errors(self, points: Array, count: int, seed: int | tuple[int, ...]) -> Singles:
        """Draw `count` errors (count, n, 3) of the field, in the aligned source's frame.

        One seed gives the same fields, whichever target points (n, 3) they are read at.
        """
        rng, local, modes = np.random.default_rng(seed), self._at(points), self.posterior.modes
        at_points = (local.weights @ modes.reshape(len(modes), -1)).reshape(-1, modes.shape[2])
        together = rng.normal(size=(count, modes.shape[2])) @ at_points.T
        shifts = local.aligned_mm[:, None] * rng.normal(size=(count, 1, 3))
        roots = np.linalg.cholesky(local.rest + 1e-6 * np.eye(3))
        rest = roots @ smooth_vectors(points, count, _REST_MM, rng).transpose(1, 2, 0)
        return np.asarray(together.reshape(shifts.shape) + shifts + rest.transpose(2, 0, 1), "f")

    def own_errors(self, points: Array, count: int, seed: int | tuple[int, ...]) -> Singles:
        """Draw errors as `errors` does, but in the source's own frame."""
        return self.errors(points, count, seed) @ self.case.transform[:3, :3].astype(np.float32)

    def sample(self, field: Field, seed: int | tuple[int, ...]) -> Field:
        """Draw another field that the evidence allows, by adding a random error to `field`."""
        knots, points = even_knots(field.grid, _KNOT_MM)
        parts = np.array_split(points.reshape(-1, 3), 1 + points.size // (3 * _CHUNK))
        errors = np.vstack([self.own_errors(it, 1, seed)[0] for it in parts]).astype(float)
        changes = between_knots(field.grid, knots, errors.reshape(points.shape))
        return Field(field.grid, field.vectors + changes)

    def _covariance(self, points: Array) -> Array:
        """Compute the covariance (n, 3, 3) in mm² of the error at target points (n, 3)."""
        local = self._at(points)
        squares = local.weights.multiply(local.weights.sum(axis=1)[:, None])
        together = (squares @ self._together).reshape(-1, 3, 3)
        return np.asarray(together + local.rest + local.aligned_mm[:, None, None] ** 2 * np.eye(3))

    def _at(self, points: Array) -> _Local:
        """Work out the components of the error at target points (n, 3)."""
        posterior, wall = self.posterior, self.pelvis.wall
        room = wall.room_mm(move_points(points, np.asarray(np.linalg.inv(wall.motion), float)))
        free = np.flatnonzero(room > 0)
        weights, gaps = nearby_weights(self._nodes, points[free])
        normals = weights @ posterior.normals
        heights = np.sum(normals * points[free], axis=1) - weights @ self._levels
        outside_mm = np.where(gaps > _WALL_REACH_MM, gaps, heights.clip(0)) * (heights > 0)

        # An organ's error reaches into the tissue as its motion does.
        share = room[free] / (room[free] + outside_mm)
        held = np.ones(len(points))
        held[free] = (1 - share) * (1 - room[free] / _WALL_REACH_MM).clip(0)
        own_mm = np.hypot(_TISSUE_MM, _TISSUE_SHARE * share * (weights @ posterior.motion_mm))
        own_mm *= (outside_mm / _TISSUE_REACH_MM).clip(max=1) * (1 - held[free])
        stray = np.exp(-((self._strays.query(points[free])[0] / _STRAY_REACH_MM) ** 2))
        variances = (_HELD_MM * held * self._softness(points)) ** 2
        variances[free] += own_mm**2 + (_STRAY_MM * stray) ** 2
        rest = variances[:, None, None] * np.eye(3)
        rest[free] = narrowed(rest[free], known_from(self.pelvis.evidence.pairs, points[free]))
        of_organs = (weights @ posterior.rest.reshape(-1, 9)).reshape(-1, 3, 3)
        rest[free] += share[:, None, None] ** 2 * of_organs

        placing = sparse.csr_array((share, (free, range(len(free)))), (len(points), len(free)))
        is_checked = len(self.case.bones) == 2
        aligned_mm = np.full(len(points), _CHECKED_MM if is_checked else _UNCHECKED_MM)
        aligned_mm[free] *= 1 - share
        return _Local(placing @ weights, aligned_mm, rest)

    def _softness(self, points: Array) -> Array:
        """Return a factor (n,) for each point that rises from 0 in a bone to 1 far from any."""
        if self._bones is None:
            return np.ones(len(points))
        return np.asarray((self._bones(points) / _BONE_REACH_MM).clip(0, 1))

    @cached_property
    def _bones(self) -> DistanceMap | None:
        """The distance to the bones in the target, or None if the case has none."""
        bones = self.case.bones
        if source := bones.get("source"):
            source = source.moved(self.pelvis.wall.motion)
        mask = bones.get("target") or source
        return DistanceMap.of(mask, 3.0) if mask else None

    @cached_property
    def _nodes(self) -> KDTree:
        return KDTree(self.posterior.places)

    @cached_property
    def _strays(self) -> KDTree:
        return KDTree(self.posterior.strays)

    @cached_property
    def _levels(self) -> Array:
        """Each wall node's position (n,) along its own normal."""
        return np.asarray(np.sum(self.posterior.normals * self.posterior.places, axis=1))

    @cached_property
    def _together(self) -> Array:
        """The covariance (n, 9) of the modes at each node."""
        return (self.posterior.covariance - self.posterior.rest).reshape(-1, 9)
