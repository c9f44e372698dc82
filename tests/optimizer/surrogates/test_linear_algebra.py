import numpy as np
import pytest
from scipy.spatial.distance import cdist

from phantomfit_optimizer.surrogates.linear_algebra import (
    inverse_cholesky,
    squared_distances,
    trace_of_product,
)


def test_squared_distances_are_right_and_within_their_limits():
    x = np.random.default_rng(0).normal(size=(40, 7))
    squares = squared_distances(x[:9], x, most=12)
    np.testing.assert_allclose(squares, cdist(x[:9], x, "sqeuclidean").clip(max=12), atol=1e-13)
    assert squares.min() >= 0


def test_a_trace_needs_only_one_triangle():
    a, b = (m + m.T for m in np.random.default_rng(1).normal(size=(2, 6, 6)))
    assert trace_of_product(np.triu(a), b) == pytest.approx(np.trace(a @ b))


@pytest.mark.parametrize("size", [1, 64, 65, 221])
def test_the_inverse_factor_whitens(size):
    rng = np.random.default_rng(2)
    features, errors = rng.normal(size=(size, 20)), rng.uniform(0.1, 1, size)
    covariance = features @ features.T
    whitening = inverse_cholesky(np.triu(covariance), errors)
    whitened = whitening @ (covariance + np.diag(errors)) @ whitening.T
    np.testing.assert_allclose(whitened, np.eye(size), atol=1e-6)
    assert not np.triu(whitening, 1).any()


@pytest.mark.parametrize("beside", [5.0, np.nan, np.inf])
@pytest.mark.parametrize("size", [2, 100])
def test_a_matrix_that_has_no_factor_is_refused(size, beside):
    covariance = np.eye(size)
    covariance[0, -1] = beside
    with pytest.raises(np.linalg.LinAlgError, match="not finite and positive definite"):
        inverse_cholesky(covariance, np.zeros(size))


def test_jitter_rescues_a_matrix_that_is_barely_indefinite():
    covariance = np.array([[1, 1 + 1e-6], [1 + 1e-6, 1]])
    whitening = inverse_cholesky(covariance.copy(), np.zeros(2))
    np.testing.assert_allclose(np.linalg.inv(whitening.T @ whitening), covariance, atol=2e-4)
