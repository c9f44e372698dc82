"""The likeliest smooth motion that takes the source's surfaces onto the target's.

Outlines show how far a wall moved along its normal, but not how far it slid. That is decided by the
tissue between the organs, which nobody draws, and by walls that are hollow where the phantom is
solid. A Gaussian process stands in for both. Its motion is a sum of parts: one that all organs
share, and one of each organ's own, by which it slides past the others. The size of each part is
estimated from the surfaces, by maximizing the marginal likelihood (MacKay 1992).

    B (n, k)   basis of the parts at the nodes       w (k, 3)   weights; the motion is u = B w
    v (k,)     each weight's prior variance, mm²     K, f       the surfaces' springs and forces
"""

from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.cores import side_by_side
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.refinement.matching import Matcher, node_springs

# For each kind of part: its Matérn length in mm, its usual size in mm, and its number of knots.
SHARED = 70.0, 8.0, 190
OWN = 50.0, 1.5, 15
# The prior on each part's size counts as much as this many observed weights.
_PRIOR_WEIGHTS = 6.0
# Errors of outlines are correlated over a patch of this many mm², and are at least this many mm.
PATCH_MM2 = 100.0
_LEAST_ERROR_MM = 0.2


class Flow:
    """The smooth motion of one phantom. The sizes of its parts are estimated as it is fitted."""

    def __init__(self, phantom: Phantom) -> None:
        self._nodes = nodes = phantom.nodes
        wall = phantom.node_areas > 0
        bases, sizes = [smooth_basis(nodes, nodes[wall], SHARED[0], SHARED[2])], [SHARED[1]]
        for organ in phantom.organs:
            own = np.isin(np.arange(len(nodes)), phantom.organ_nodes(organ))
            bases.append(own[:, None] * smooth_basis(nodes, nodes[wall & own], OWN[0], OWN[2]))
            sizes.append(OWN[1])
        self._basis = np.hstack(bases)
        self._part = np.tile(np.repeat(np.arange(len(bases)), [b.shape[1] for b in bases]), 3)
        self._variances = self._usual = np.square(sizes)

    def fitted(self, matcher: Matcher, nodes: Array, reaches_mm: Array) -> Array:
        """Fit the motion by iterating closest points from `nodes`, and return the new nodes.

        It takes one step for each of `reaches_mm`, the distance beyond which a pair counts less.
        """
        for reach_mm in reaches_mm:
            stiffness, pull = surface_springs(matcher, nodes, self._nodes, reach_mm)
            nodes = self._nodes + self._likeliest(stiffness, pull)
        return nodes

    def _likeliest(self, stiffness: Array, pull: Array) -> Array:
        """Solve (Bᵀ K B + 1/v) w = Bᵀ f, estimate v anew, and return the motion u (n, 3)."""
        used = np.flatnonzero(stiffness.any(axis=(1, 2)))
        basis, size, prior = self._basis[used], self._basis.shape[1], self._variances[self._part]
        matrix = np.zeros((3, size, 3, size))

        def fill(axes: tuple[int, int]) -> None:
            i, j = axes
            matrix[i, :, j] = matrix[j, :, i] = (basis.T * stiffness[used, i, j]) @ basis

        side_by_side(fill, combinations_with_replacement(range(3), 2))
        root = linalg.cholesky(matrix.reshape(3 * size, -1) + np.diag(1 / prior), lower=True)
        weights = linalg.cho_solve((root, True), (pull[used].T @ basis).ravel())

        self._variances = estimated_variances(
            root, prior, weights, self._part, self._usual, _PRIOR_WEIGHTS
        )
        return np.asarray(self._basis @ weights.reshape(3, size).T)


def estimated_variances(
    root: Array, prior: Array, weights: Array, part: Indices, usual: Array, usual_count: float
) -> Array:
    """Update each part's variance, by one step towards the greatest marginal likelihood.

    `root` is the Cholesky factor of Bᵀ K B + 1/v. `prior`, `weights` and `part` have an entry for
    each weight. The parts' `usual` variances count as `usual_count` observed weights.
    """
    # How well the surfaces determine each weight, from 0 to 1.
    determined = 1 - np.sum(linalg.lapack.dtrtri(root, lower=True)[0] ** 2, axis=0) / prior
    squares = np.bincount(part, weights**2) + usual_count * usual
    return np.asarray(squares / (np.bincount(part, determined) + usual_count))


def surface_springs(
    matcher: Matcher, nodes: Array, origin: Array, reach_mm: float
) -> tuple[Array, Array]:
    """Pair the surfaces at `nodes`, and return springs K (n, 3, 3) and forces f (n, 3).

    They apply to a motion that is measured from `origin` (n, 3).
    """
    pairs = matcher.pairs(nodes)
    weights = pairs.weights(reach_mm)
    # While the surfaces lie far apart their pairs count little, so the motion stays smooth.
    error = weights @ pairs.gaps**2 / max(weights.sum(), 1.0) + _LEAST_ERROR_MM**2
    stiffness, pull = node_springs(pairs, weights / (PATCH_MM2 * error))
    return stiffness, pull + np.einsum("nij,nj->ni", stiffness, nodes - origin)


def smooth_basis(nodes: Array, wall: Array, length_mm: float, count: int) -> Array:
    """Evaluate a basis (n, count) for a Matérn 5/2 field at `nodes`, with knots chosen from `wall`.

    The sum of the functions with standard normal weights approximates that field.
    """
    knots = _spread_out(wall, count)

    def covariance(points: Array) -> Array:
        r = np.sqrt(5) * cdist(knots, points) / length_mm
        return np.asarray((1 + r + r**2 / 3) * np.exp(-r))

    root = linalg.cholesky(covariance(knots) + 1e-6 * np.eye(len(knots)), lower=True)
    return np.asarray(linalg.solve_triangular(root, covariance(nodes), lower=True).T)


def _spread_out(points: Array, count: int) -> Array:
    """Choose up to `count` of the points (n, 3) by farthest-point sampling."""
    chosen = [points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmax()]]
    distance = np.full(len(points), np.inf)
    for _ in range(min(count, len(points)) - 1):
        distance = np.minimum(distance, np.linalg.norm(points - chosen[-1], axis=1))
        chosen.append(points[distance.argmax()])
    return np.array(chosen)
