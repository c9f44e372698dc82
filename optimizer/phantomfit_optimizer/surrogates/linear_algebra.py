"""Dense operations on a few hundred samples, arranged so that matrix products do the work."""

import numpy as np
from scipy.linalg import lapack

from phantomfit_optimizer.algorithm import Array


def squared_distances(a: Array, b: Array, most: float = np.inf) -> Array:
    """(p, n) between rows of `a` (p, d) and `b` (n, d), to about 1e-15 of their squared norms."""
    left, right = np.ones((len(a), a.shape[1] + 2)), np.ones((len(b), b.shape[1] + 2))
    left[:, 2:], left[:, 0] = a, np.einsum("ij,ij->i", a, a)
    right[:, 2:], right[:, 1] = -2 * b, np.einsum("ij,ij->i", b, b)
    squares: Array = left @ right.T
    return squares.clip(0, most, out=squares)


def trace_of_product(half: Array, symmetric: Array) -> float:
    """tr(AB) for symmetric A and B, where `half` is one triangle of A and zero in the other."""
    return float(2 * np.vdot(half, symmetric) - half.diagonal() @ symmetric.diagonal())


def inverse_cholesky(covariance: Array, errors: Array) -> Array:
    """The lower triangle W with WᵀW = K⁻¹, where K is `covariance` plus the diagonal `errors`.

    Only the upper triangle of `covariance` is read, and its diagonal is overwritten.
    """
    diagonal = covariance.diagonal().copy()
    for jitter in (1e-10, 1e-7, 1e-4, 1.0):
        np.fill_diagonal(covariance, diagonal * (1 + jitter) + errors)
        factor, failed = lapack.dpotrf(covariance.T, lower=True)
        if not failed:
            break
    _invert_triangle(factor)
    return np.asarray(factor)


def _invert_triangle(lower: Array) -> None:
    """In place. Working by halves takes two thirds of the time of one call to dtrtri."""
    if len(lower) <= 64:
        lower[:] = lapack.dtrtri(lower, lower=True)[0]
        return
    k = len(lower) // 2
    _invert_triangle(lower[:k, :k])
    _invert_triangle(lower[k:, k:])
    lower[k:, :k] = -lower[k:, k:] @ (lower[k:, :k] @ lower[:k, :k])
