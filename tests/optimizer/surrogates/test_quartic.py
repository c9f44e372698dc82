import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from phantomfit_optimizer.surrogates.quartic import exact_quartic

X = np.random.default_rng(0).uniform(-2, 2, (400, 10))


def fit(x, extra=0):
    return exact_quartic(x, (rosen(x.T) + extra)[:, None], np.full(x.shape[1], 0.1))


def test_it_holds_far_from_its_samples():
    values, gradients = fit(X).predict_with_gradient(far := 3 * X[:5])
    np.testing.assert_allclose(values[:, 0], rosen(far.T), rtol=1e-7)
    np.testing.assert_allclose(gradients[:, 0], rosen_der(far.T).T, rtol=1e-6)


@pytest.mark.parametrize("extra", [np.sin(3 * X[:, 0]), X[:, :3].prod(axis=1), np.eye(400)[-1] * 9])
def test_there_is_none_for_what_is_only_nearly_one(extra):
    assert fit(X, extra) is None


def test_its_terms_join_as_many_variables_as_the_samples_allow():
    assert fit(X[:300]) is None
    assert fit(X[:, :4], X[:, :4].prod(axis=1)) is not None
