import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import approx_fprime

from phantomfit_optimizer.design import latin_hypercube
from phantomfit_optimizer.surrogates.kriging import (
    Kriging,
    log_expected_improvement,
    neg_log_posterior,
)


def wave(x):
    """Only the first two variables matter."""
    return np.sin(5 * x[:, 0]) + 2 * (x[:, 1] - 0.3) ** 2


def points(count, variables=5, seed=0):
    return latin_hypercube(count, variables, np.random.default_rng(seed))


def test_the_likelihood_and_its_gradient_match_the_textbook_formula():
    x, logs = points(25, 3), np.log([8.0, 2.0, 0.3, 1e-3])
    y = wave(x)

    def textbook(logs):
        r = np.sqrt(np.square(x[:, None] - x) @ np.exp(logs[:-1]))
        matrix = (1 + r + r**2 / 3) * np.exp(-r) + np.exp(logs[-1]) * np.eye(25)
        inverse = np.linalg.inv(matrix)
        residual = y - (inverse @ y).sum() / inverse.sum()
        return (25 * np.log(residual @ inverse @ residual / 25) + np.linalg.slogdet(matrix)[1]) / 2

    loss, gradient = neg_log_posterior(logs, x, y)
    assert loss == pytest.approx(textbook(logs))
    np.testing.assert_allclose(gradient, approx_fprime(logs, textbook, 1e-6), rtol=1e-3)


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (1e6, 1e-3), (0, 1e12)])
def test_predicts_unseen_points_within_its_stated_error(offset, scale):
    x, unseen = points(60), points(500, seed=1)
    model = Kriging(x, offset + scale * wave(x))
    mean, deviation = model.predict(unseen)
    error = np.abs(mean - offset - scale * wave(unseen))
    assert error.mean() < 0.01 * scale
    assert (error < 3 * deviation).mean() > 0.9
    assert deviation.mean() < 0.05 * scale
    assert model.unexplained < 1e-3


def test_smooths_noise_and_admits_it():
    x, unseen = points(150, 2), points(500, 2, seed=1)
    model = Kriging(x, wave(x) + np.random.default_rng(2).normal(0, 0.2, 150))
    assert np.abs(model.mean(unseen) - wave(unseen)).mean() < 0.08
    assert model.unexplained == pytest.approx(0.2**2 / wave(x).var(), rel=0.5)


@pytest.mark.parametrize("spread", [0, 1e-12, 1e-6])
def test_crowded_points_leave_it_accurate(spread):
    x = np.vstack([points(60), 0.5 + spread * points(100, seed=3)])
    unseen = points(200, seed=1)
    mean, deviation = Kriging(x, wave(x)).predict(unseen)
    assert np.abs(mean - wave(unseen)).mean() < 0.02
    assert ((deviation > 0) & (deviation < 1)).all()


def test_constant_values_give_a_constant():
    mean, deviation = Kriging(points(10), np.full(10, 7.0)).predict(points(5, seed=1))
    np.testing.assert_allclose(mean, 7)
    assert (deviation > 0).all()


def test_believing_keeps_the_prediction_and_removes_the_doubt():
    x, believed = points(15), points(4, seed=1)
    model = Kriging(x, wave(x))
    before, after = model.predict(believed), model.believing(believed).predict(believed)
    np.testing.assert_allclose(after[0], before[0])
    assert (after[1] < 0.1 * before[1]).all()


@pytest.mark.parametrize("z", [-30, -5, -0.5, 0, 2, 7.9, 8.1, 50])
def test_expected_improvement_equals_its_integral(z):
    # The density's factor exp(−z²/2) is taken out of the integral where it would underflow.
    shift = min(z, 0) ** 2 / 2
    top = max(z, 0)
    area = quad(lambda t: t * np.exp(shift - (t - z) ** 2 / 2), max(top - 10, 0), top + 10)[0]
    expected = np.log(3 * area / np.sqrt(2 * np.pi)) - shift
    found = log_expected_improvement(np.array([1 - 3 * z]), np.array([3.0]), 1.0)
    assert found[0] == pytest.approx(expected, abs=1e-6)
