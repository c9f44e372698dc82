"""Dense operations on a few hundred samples, arranged so that matrix products do the work."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import lapack

from phantomfit_optimizer.algorithm import Array

# Shares added to the diagonal, in turn, when rounding has made a covariance indefinite.
JITTERS = (1e-10, 1e-7, 1e-4, 1.0)


def squared_distances(a: Array, b: Array, most: float = np.inf) -> Array:
    """Compute the squared distances (p, n) between rows of `a` (p, d) and `b` (n, d).

    They are capped at `most`, and accurate to about 1e-15 of the rows' squared norms.
    """
    left, right = np.ones((len(a), a.shape[1] + 2)), np.ones((len(b), b.shape[1] + 2))
    left[:, 2:], left[:, 0] = a, np.einsum("ij,ij->i", a, a)
    right[:, 2:], right[:, 1] = -2 * b, np.einsum("ij,ij->i", b, b)
    squares: Array = left @ right.T
    return squares.clip(0, most, out=squares)


def trace_of_product(half: Array, symmetric: Array) -> float:
    """Compute tr(AB) for symmetric A and B. `half` is one triangle of A, and zero in the other."""
    return float(2 * np.vdot(half, symmetric) - half.diagonal() @ symmetric.diagonal())


def cholesky(matrix: Array, diagonals: Iterable[Array | float]) -> Array:
    """Factorize `matrix` as LLᵀ, with the first of `diagonals` that allows it, and return L.

    Only the upper triangle is read, and the diagonal is overwritten. Raises `LinAlgError`.
    """
    for diagonal in diagonals:
        np.fill_diagonal(matrix, diagonal)
        factor, failed = lapack.dpotrf(matrix.T, lower=True)
        if not failed and np.isfinite(factor.trace()):  # Not every LAPACK reports a NaN.
            return np.asarray(factor)
    raise np.linalg.LinAlgError("a model's covariance is not finite and positive definite")


def inverse_cholesky(covariance: Array, errors: Array) -> Array:
    """Compute the lower triangle W with WᵀW = K⁻¹, for K = `covariance` + diag(`errors`).

    It reads, overwrites and raises as `cholesky` does.
    """
    diagonal = covariance.diagonal().copy()
    factor = cholesky(covariance, (diagonal * (1 + jitter) + errors for jitter in JITTERS))
    _invert_triangle(factor)
    return factor


def _invert_triangle(lower: Array) -> None:
    """Invert a lower triangular matrix in place.

    Working by halves takes two thirds of the time of one call to LAPACK's dtrtri.
    """
    if len(lower) <= 64:
        lower[:] = lapack.dtrtri(lower, lower=True)[0]
        return
    k = len(lower) // 2
    _invert_triangle(lower[:k, :k])
    _invert_triangle(lower[k:, k:])
    lower[k:, :k] = -lower[k:, k:] @ (lower[k:, :k] @ lower[:k, :k])
