"""The parts of the default preset's search while points are few."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from phantomfit_optimizer.algorithm import Space
from phantomfit_optimizer.algorithms.idw_saea.global_model.forecast import Forecast
from phantomfit_optimizer.algorithms.idw_saea.global_model.improvement import (
    Improvement,
    Limit,
    Undominated,
)
from phantomfit_optimizer.indicators import hypervolume
from phantomfit_optimizer.operators.ascent import climb
from phantomfit_optimizer.surrogates.gaussian_process import GaussianProcess
from phantomfit_optimizer.surrogates.warping import Scale
from tests.optimizer.algorithms.test_idw_saea_default import BOX, bowls, history_of

pytestmark = pytest.mark.filterwarnings("error")
UNCHANGED = Scale(np.array([-1e6, 1e6]), np.array([-1e6, 1e6]))


def models(objectives):
    rng = np.random.default_rng(objectives)
    z, f = rng.uniform(-1, 1, (8, 2)), rng.random((8, objectives))
    return [(GaussianProcess(z, y, np.append(np.zeros(9), [-4, -9])), UNCHANGED) for y in f.T], f


@pytest.mark.parametrize("objectives", [1, 2, 3])
def test_the_expected_gain_is_that_of_sampled_results(objectives):
    (fitted, front), z, reference = models(objectives), np.array([[0.9, 0.8]]), np.ones(objectives)
    gain = Improvement(fitted, [], Undominated.below(reference, front), 1.0)(z)[0]
    predictions = [process.predict(z) for process, _ in fitted]
    mean, deviation = np.array([(it.mean[0], it.deviation[0]) for it in predictions]).T
    results = mean + deviation * np.random.default_rng(0).standard_t(4, (5000, objectives))
    volumes = [hypervolume(np.vstack([front, it]), reference) for it in results]
    gains = np.subtract(volumes, hypervolume(front, reference))
    assert np.exp(gain[0]) == pytest.approx(gains.mean(), abs=3 * gains.std() / len(gains) ** 0.5)
    assert gains.std() / len(gains) ** 0.5 < gains.mean() / 10


def test_the_gradient_is_that_of_the_gain_with_its_limits():
    (fitted, front), z = models(3), np.array([0.3, -0.5])
    boxes = Undominated.below(np.ones(2), front[:, :2]).without(np.array([0.2, 0.2]), 0.5)
    score = Improvement(fitted[:2], [Limit(fitted[2][0], 0.3, 0.1)], boxes, 0.5)
    slope = approx_fprime(z, lambda it: score(it[None])[0][0], 1e-7)
    np.testing.assert_allclose(score(z[None])[1][0], slope, atol=1e-4)


def test_a_climb_finds_a_summit_on_a_bound():
    def ridge(x):
        a, b = (x - [0.4, 1.2]).T
        return -50 * (a + b) ** 2 - b**2, -100 * (a + b)[:, None] - [0, 2] * b[:, None]

    ends, _ = climb(ridge, np.random.default_rng(0).random((5, 2)), np.zeros(2), np.ones(2), 25)
    np.testing.assert_allclose(ends, [[0.6, 1]] * 5, atol=1e-3)


@pytest.mark.parametrize("by_luck", [True, False])
def test_crashes_get_a_model_only_if_they_depend_on_the_point(by_luck):
    def has_model(seed):
        rng = np.random.default_rng(seed)
        x = rng.random((40, 4))
        f = np.array([bowls(it) for it in x])
        f[(rng.random(40) if by_luck else x[:, 2]) > 0.5] = np.nan
        return bool(Forecast(Space.from_bounds(BOX, 2), history_of(x, f), rng, ()).risk)

    assert [has_model(seed) for seed in range(5)] == [not by_luck] * 5
