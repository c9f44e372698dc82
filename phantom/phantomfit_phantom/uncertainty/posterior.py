"""The Gaussian distribution of a refinement's error at the phantom's nodes.

It adds up these sources of error:

- the posterior of the correction's weights, which has the motion along walls that outlines cannot
  show, the outlines' own errors, and an error of the rigid alignment;
- the differences between the corrections of equally good trials;
- motion that the correction's smooth patterns cannot express. It grows with the motion, with how
  far the trial had to be corrected, and with what the outlines were seen to disagree by.

Their scales were fitted to pairs with known motion: see `benchmarks/cohort/calibration.py`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.point_pairs import PointPairs
from phantomfit_phantom.meshing.vectors import Singles

_MODES = 40
# A point pair informs the tissue within about the first distance of it. Neighbouring pairs share an
# error of the second size.
_PAIR_REACH_MM, _PAIR_BIAS_MM = 12.0, 0.8


class Scales(NamedTuple):
    """The factor on each source of error.

    Attributes:
        weights: Scales the posterior of the correction's weights.
        along_walls: Scales the same error, turned into every direction along the wall.
        motion: Scales each node's motion.
        correction: Scales each node's distance from its place in the trial.
        outlines: Scales the outlines' errors that the correction found nearby.
    """

    weights: float
    along_walls: float
    motion: float
    correction: float
    outlines: float


SCALES = Scales(0.9, 1.1, 0.05, 0.12, 0.71)
# The shares of `contour_sd_mm` that the fit mistakes for motion, beyond what the weights' posterior
# holds: across a wall, and where a whole organ was drawn off to one side.
_FOLLOWED_SHARE, _WHOLE_ORGAN_SHARE = 0.5, 0.35
# No motion is known better than this along an axis.
_LEAST_MM = 0.25


class Sources(NamedTuple):
    """The sources of a refinement's error, at the phantom's nodes.

    Attributes:
        modes: Motions (n, 3, k) whose sum with standard normal weights is the weights' error.
        rivals: How the corrections of equally good trials differ (n, 3, r).
        normals: Unit vectors (n, 3) out of the walls. They are zero inside.
        motion: Each node's displacement (n, 3) from the source.
        correction: Each node's displacement (n, 3) from its place in the trial.
        outlines_mm: The size (n,) of the outlines' errors nearby.
        known: The precision (n, 3, 3) that pairs of points nearby give.
    """

    modes: Singles
    rivals: Array
    normals: Array
    motion: Array
    correction: Array
    outlines_mm: Array
    known: Array
    contour_sd_mm: float

    def covariance(self, scales: Scales) -> Array:
        """Compute the covariance (n, 3, 3) of each node's error, in mm²."""
        own, across = _squared(self.modes), _squared(self.normals[..., None])
        along = np.trace(own, axis1=1, axis2=2)[:, None, None] / 3 * (np.eye(3) - across)
        unexpressed = (
            scales.motion**2 * _squared(self.motion[..., None])
            + scales.correction**2 * _squared(self.correction[..., None])
            + (scales.outlines * self.outlines_mm[:, None, None]) ** 2 * np.eye(3)
            + (_FOLLOWED_SHARE * self.contour_sd_mm) ** 2 * across
            + (_WHOLE_ORGAN_SHARE * self.contour_sd_mm) ** 2 * np.eye(3)
        )
        return np.asarray(
            scales.weights**2 * own
            + scales.along_walls**2 * along
            + _squared(self.rivals) / max(self.rivals.shape[2], 1)
            + narrowed(unexpressed, self.known)
            + _LEAST_MM**2 * np.eye(3)
        )


@dataclass(frozen=True, eq=False)
class Posterior:
    """The distribution of the error in each node's estimated position in the source.

    The largest patterns of the error, which move whole regions together, are kept as `modes`.

    Attributes:
        places: The nodes (n, 3) in the target.
        normals: Unit vectors (n, 3) out of the walls. They are zero inside.
        motion_mm: How far (n,) each node has moved.
        modes: Motions (n, 3, m), each with a standard normal weight.
        rest: The covariance (n, 3, 3) of what the modes leave, in mm².
        strays: Points (k, 3) on loops that only one scan has drawn.
    """

    places: Array
    normals: Array
    motion_mm: Array
    modes: Array
    rest: Array
    strays: Array

    @classmethod
    def of(cls, places: Array, sources: Sources, strays: Array) -> "Posterior":
        """Combine the sources of error, and extract their principal components as `modes`."""
        rivals = sources.rivals / np.sqrt(max(sources.rivals.shape[2], 1))
        every = np.concatenate([SCALES.weights * sources.modes, rivals], axis=2, dtype=np.float32)
        flat, count = every.reshape(-1, every.shape[2]), every.shape[2]
        largest = linalg.eigh(flat.T @ flat, subset_by_index=(count - _MODES, count - 1))[1]
        modes = (flat @ largest).reshape(len(places), 3, -1)
        rest = sources.covariance(SCALES) - _squared(modes)
        motion_mm = np.linalg.norm(sources.motion, axis=1)
        return cls(places, sources.normals, motion_mm, modes, rest, strays)

    def to_arrays(self) -> dict[str, Any]:
        """Return the arrays that are stored with the refinement."""
        return {f"posterior.{name}": it.astype(np.float32) for name, it in vars(self).items()}

    @staticmethod
    def is_among(arrays: Mapping[str, Any]) -> bool:
        """Say whether stored arrays hold a posterior. Only those of a refinement in model 3 do."""
        return "posterior.modes" in arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Posterior | None":
        """Restore a posterior from stored arrays, or return None if they hold none."""
        if not cls.is_among(arrays):
            return None
        return cls(*(arrays[f"posterior.{it.name}"].astype(float) for it in fields(cls)))

    @property
    def covariance(self) -> Array:
        """The covariance (n, 3, 3) of each node's error, in mm²."""
        return np.asarray(_squared(self.modes) + self.rest)

    def best_landmark(self, sd_mm: float = 1.0) -> int:
        """Find the surface node at which one more landmark would lower the squared error most."""
        flat = self.modes.reshape(-1, self.modes.shape[2])
        gains = np.linalg.solve(self.covariance + sd_mm**2 * np.eye(3), self.modes)
        lowered = np.einsum("nim,nim->n", gains, self.modes @ (flat.T @ flat))
        return int(np.argmax(lowered * self.normals.any(axis=1)))


def known_from(pairs: PointPairs, points: Array) -> Array:
    """Compute the precision (n, 3, 3) in mm⁻² that nearby pairs give at target points (n, 3)."""
    if not len(pairs):
        return np.zeros((len(points), 3, 3))
    distances, nearest = KDTree(pairs.target).query(points, range(1, 1 + min(len(pairs), 6)))
    weights = np.exp(-((distances / _PAIR_REACH_MM) ** 2))
    precision = np.einsum("nk,nkij->nij", weights, pairs.precision[nearest])
    return narrowed(precision, _PAIR_BIAS_MM**2 * np.eye(3))


def narrowed(covariance: Array, precision: Array) -> Array:
    """Return the covariances (n, 3, 3) that remain after measurements of this `precision`."""
    return np.asarray(np.linalg.solve(np.eye(3) + covariance @ precision, covariance), float)


def radius_mm(covariance: Array) -> Array:
    """Compute the radius (n,) that holds 95% of Gaussian errors with these covariances (n, 3, 3).

    The squared error is taken for a scaled chi-squared variable with the same mean and variance
    (Satterthwaite 1946), whose quantile is that of Wilson and Hilferty (1931).
    """
    mean = np.trace(covariance, axis1=1, axis2=2)
    spread = 2 * np.sum(covariance**2, axis=(1, 2)) / (9 * mean**2)
    return np.asarray(np.sqrt(mean * (1 - spread + 1.645 * np.sqrt(spread)) ** 3))


def _squared(modes: Any) -> Array:
    """Compute the covariance M Mᵀ (n, 3, 3) of the modes M (n, 3, k) at each node."""
    return np.asarray(modes @ modes.transpose(0, 2, 1), float)
