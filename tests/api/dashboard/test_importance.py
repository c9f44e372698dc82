import numpy as np
import pytest

from phantomfit_optimizer.analyses.importance import LEAST_POINTS, importance


def test_shares_are_the_total_indices_of_ishigami():
    # Its third variable acts only together with the first, and the fourth not at all.
    x = np.random.default_rng(1).uniform(-np.pi, np.pi, (400, 4))
    y = np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2
    exact = np.array([0.558, 0.442, 0.244, 0])
    found = importance(x, y)
    assert found.shares == pytest.approx(exact / exact.sum(), abs=0.06)
    assert found.explained > 0.9


@pytest.mark.parametrize("unit", [1e-90, 1.0, 1e90])
def test_units_and_constant_columns_change_nothing(unit):
    x = np.random.default_rng(2).uniform(size=(60, 3))
    y = 3 * x[:, 0] + x[:, 1]
    x[:, 2] = 0.1
    found = importance(x * [unit, 1, 1], y * unit)
    assert found.shares == pytest.approx([0.9, 0.1, 0], abs=0.05)


def test_noise_is_not_passed_off_as_explained():
    random = np.random.default_rng(3)
    assert importance(random.uniform(size=(100, 10)), random.normal(size=100)).explained < 0.4


def test_no_answer_without_evidence():
    x = np.random.default_rng(4).uniform(size=(LEAST_POINTS, 2))
    assert importance(x, x[:, 0]) is not None
    assert importance(x[1:], x[1:, 0]) is None
    assert importance(x, np.full(len(x), 0.3)) is None
