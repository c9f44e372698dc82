"""A smooth motion of the pelvis as a whole, fitted to the organs' surfaces.

It stands for the fat and connective tissue that nobody draws. The motion is a Gaussian process:
each component has the covariance Σ σ² exp(−d² / 2ℓ²) over `SCALES`, for points d apart.
"""

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from phantom.grid import Array
from phantom.matching import Pairs

# Pairs of a length ℓ and a typical displacement σ, in mm: the set-up, an organ, and part of one.
SCALES = ((150.0, 8.0), (45.0, 6.0), (22.0, 2.5))
_KNOTS = 200


class Flow:
    """Displacements of `nodes` (n, 3). Those marked in `surface` (n,) carry the knots."""

    def __init__(self, nodes: Array, surface: Array) -> None:
        knots = _spread_out(nodes[surface > 0], _KNOTS)
        root = linalg.cholesky(_covariance(knots, knots) + 1e-4 * np.eye(len(knots)), lower=True)
        # The displacement is this basis (n, k) times weights (k, 3) that are standard normal.
        self._basis = linalg.solve_triangular(root, _covariance(knots, nodes), lower=True).T

    def fit(self, stiffness: Array, pull: Array) -> Array:
        """The likeliest displacements u (n, 3) under the energy Σ ½ uᵀ K u − pull · u.

        `stiffness` (n, 3, 3) holds each node's K, in 1/mm².
        """
        used = np.flatnonzero(stiffness.any(axis=(1, 2)))
        basis, size = self._basis[used], self._basis.shape[1]
        matrix = np.zeros((3, size, 3, size))
        for i, j in zip(*np.triu_indices(3), strict=True):
            matrix[i, :, j] = matrix[j, :, i] = (basis.T * stiffness[used, i, j]) @ basis
        factor = linalg.cho_factor(matrix.reshape(3 * size, -1) + np.eye(3 * size))
        weights = linalg.cho_solve(factor, (pull[used].T @ basis).ravel())
        return np.asarray(self._basis @ weights.reshape(3, size).T)


def node_springs(pairs: Pairs, weights: Array) -> tuple[Array, Array]:
    """The pairs as springs along their normals: each node's stiffness (n, 3, 3) and force (n, 3).

    A pair's stiffness is shared out among its corners, which errs on the stiff side. The forces
    are exact, so repeated steps come to rest in the right place.
    """
    along = np.einsum("p,pi,pj->pij", weights, pairs.normals, pairs.normals).reshape(-1, 9)
    forces = pairs.shares.T @ ((weights * pairs.gaps)[:, None] * pairs.normals)
    return (pairs.shares.T @ along).reshape(-1, 3, 3), forces


def _covariance(first: Array, second: Array) -> Array:
    squares = cdist(first, second, "sqeuclidean")
    return np.asarray(sum(size**2 * np.exp(-squares / (2 * mm**2)) for mm, size in SCALES))


def _spread_out(points: Array, count: int) -> Array:
    """Points that are each the farthest from those before."""
    distance, chosen = np.linalg.norm(points - points.mean(axis=0), axis=1), []
    for _ in range(min(count, len(points))):
        chosen.append(points[distance.argmax()])
        new = np.linalg.norm(points - chosen[-1], axis=1)
        distance = new if len(chosen) == 1 else np.minimum(distance, new)
    return np.array(chosen)
