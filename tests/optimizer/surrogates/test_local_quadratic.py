import numpy as np
import pytest
from scipy.optimize import approx_fprime

from phantomfit_optimizer.surrogates.local_quadratic import Regression

pytestmark = pytest.mark.filterwarnings("error")


def test_regression_extrapolates_a_rotated_quadratic():
    rng = np.random.default_rng(0)
    matrix, z, far = rng.normal(size=(5, 5)), rng.normal(0, 0.4, (60, 5)), rng.normal(0, 2, (9, 5))
    model = Regression(z, (((z - 1) @ matrix) ** 2).sum(axis=1))
    np.testing.assert_allclose(
        model.predict(far), (((far - 1) @ matrix) ** 2).sum(axis=1), rtol=1e-3
    )


def test_regression_of_many_samples_finds_the_few_variables_that_matter():
    z = np.random.default_rng(3).normal(0, 0.2, (320, 30))
    y = np.sin(6 * z[:, 4]) + np.abs(z[:, 17])
    errors = [
        np.abs(Regression(z[:220], y[:220], without).predict(z[220:]) - y[220:]).mean()
        for without in ([], ["relevance"])
    ]
    assert errors[0] < min(errors[1] / 3, y.std() / 8)


def test_regression_smooths_noise():
    rng = np.random.default_rng(1)
    z = rng.normal(0, 0.5, (120, 3))
    model = Regression(z, z[:, 0] + rng.normal(0, 0.2, 120))
    assert np.std(model.predict(z) - z[:, 0]) < 0.1


def test_regression_has_the_right_gradient_and_doubts_what_is_far():
    z = np.random.default_rng(2).normal(0, 0.5, (50, 3))
    model = Regression(z, np.sin(3 * z[:, 0]) * np.abs(z[:, 1]))
    point = np.array([0.2, -0.3, 0.1])
    numeric = approx_fprime(point, lambda p: model.predict(p[None])[0], 1e-6)
    np.testing.assert_allclose(model.predict_with_gradient(point[None])[1][0], numeric, atol=1e-4)
    assert model.deviation(z + 5).min() > 3 * np.median(model.deviation(z))
