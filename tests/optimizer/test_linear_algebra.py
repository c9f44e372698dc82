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
