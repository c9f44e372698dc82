import numpy as np

from phantomfit_optimizer.analyses.importance import LEAST_POINTS, importance

X = np.random.default_rng(0).random((100, 3))


def test_the_shares_of_a_sum_are_those_of_its_variance():
    found = importance(X, 2 * X[:, 0] + X[:, 2])
    np.testing.assert_allclose(found.shares, [0.8, 0, 0.2], atol=0.05)
    assert found.explained > 0.99


def test_noise_is_not_explained():
    assert importance(X, np.random.default_rng(1).normal(size=len(X))).explained < 0.2


def test_too_few_points_or_a_constant_give_no_answer():
    assert importance(X[: LEAST_POINTS - 1], X[: LEAST_POINTS - 1, 0]) is None
    assert importance(X, np.ones(len(X))) is None
