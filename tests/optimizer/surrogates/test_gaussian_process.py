"""The global Gaussian process against its definition, and what a fit chooses from the data."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from phantomfit_optimizer.surrogates.gaussian_process import GaussianProcess
from phantomfit_optimizer.surrogates.output_model import fit_output

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(0)
Z, FRESH = RNG.uniform(-1, 1, (2, 50, 3))
SETTINGS = np.append(RNG.normal(0, 0.5, 11), [-5, -6])


def bowl(z):
    return np.sum((z - 0.2) ** 2 * [1, 2, 0.5], axis=1) + 0.3 * np.sin(2 * z[:, 0])


Y = bowl(Z)


def kernel(first, second):
    a, (p, q) = np.exp(SETTINGS[6:]), np.exp(SETTINGS[:6]).reshape(2, 3)
    g, r = first * second @ p / 3, np.sqrt((first - second) ** 2 @ q)
    trend = [
        g,
        (first * second * p) @ (first * second * p) / 3,
        first @ first * (second @ second) / 9,
    ]
    return 4 + a[:5] @ [*trend, g * g, (1 + r + r * r / 3) * np.exp(-r)]


def test_it_predicts_as_its_equations_say():
    def matrix(rows, columns):
        return np.array([[kernel(row, column) for column in columns] for row in rows])

    noise = np.exp(-5) + np.exp(-6) * (Y - Y.min()) ** 2
    weights = np.linalg.solve(matrix(Z, Z) + np.diag(noise), across := matrix(Z, FRESH))
    prediction = GaussianProcess(Z, Y, SETTINGS).predict(FRESH)
    np.testing.assert_allclose(prediction.mean, Y @ weights, atol=1e-8)
    variance = np.diag(matrix(FRESH, FRESH) - across.T @ weights)
    np.testing.assert_allclose(prediction.deviation**2, variance, atol=1e-8)


def test_the_gradients_are_those_of_the_values():
    process = GaussianProcess(Z, Y, SETTINGS)
    _, by_settings, by_y = process.loss()
    for given, at, function in [
        (by_settings, SETTINGS, lambda it: GaussianProcess(Z, Y, it).loss()[0]),
        (by_y, Y, lambda it: GaussianProcess(Z, it, SETTINGS).loss()[0]),
    ]:
        np.testing.assert_allclose(given, approx_fprime(at, function, 1e-6), atol=1e-3)

    def mixed(z):
        prediction = process.predict(z[None])
        return (2 * prediction.mean - 3 * prediction.deviation)[0]

    pulled = process.predict(FRESH[:1]).vjp(np.array([2.0]), np.array([-3.0]))
    np.testing.assert_allclose(pulled[0], approx_fprime(FRESH[0], mixed, 1e-6), atol=1e-4)


def test_a_believed_point_changes_the_deviation_alone():
    process = GaussianProcess(Z, Y, SETTINGS)
    before, after = (it.predict(FRESH) for it in (process, process.believing(FRESH[:5])))
    np.testing.assert_allclose(after.mean, before.mean, atol=1e-10)
    assert (after.deviation[:5] < np.minimum(before.deviation[:5], np.exp(-2.5))).all()


def error(model, undo=lambda y: y):
    predicted = undo(model.scale.back(model.process.predict(FRESH).mean))
    return np.median(np.abs(predicted - bowl(FRESH)))


@pytest.mark.parametrize(
    ("bend", "undo"),
    [
        (lambda y: np.exp(3 * y), lambda y: np.log(abs(y)) / 3),
        (lambda y: -np.exp(-2 * y), lambda y: -np.log(abs(y)) / 2),
    ],
    ids=["skewed", "plateau"],
)
def test_a_transform_straightens_an_output(bend, undo):
    chosen, plain = (error(fit_output(Z, bend(Y), it), undo) for it in ([], ["transforms"]))
    assert chosen < min(0.02, plain / 5)


@pytest.mark.parametrize("wild", [[], [3, 20, 500, 1e9], [-4, 8, -300]])
def test_outliers_are_left_out_and_nothing_else(wild):
    model = fit_output(Z, Y + np.pad(wild, (0, 50 - len(wild))))
    assert np.flatnonzero(~model.kept).tolist() == list(range(len(wild)))
    assert error(model) < 0.01


def test_noise_is_smoothed_away():
    model = fit_output(Z, Y + 0.1 * np.random.default_rng(1).standard_normal(50))
    assert error(model) < 0.05
