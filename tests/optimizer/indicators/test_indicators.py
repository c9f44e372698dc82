"""The indicators against their definitions."""

import numpy as np
import pytest

from phantomfit_optimizer.algorithm import Space
from phantomfit_optimizer.indicators import front_mask, hypervolume, igd, uncrowded
from phantomfit_optimizer.indicators.solution_sets import (
    greedy_subset,
    igdx,
    scattered_subset,
    smoothness,
    uncrowded_hypervolume,
)
from phantomfit_optimizer.sets.bezier import curve_points

REFERENCE = np.array([4.0, 4.0])
RNG = np.random.default_rng


def test_uncrowded_hypervolume_by_hand():
    front = [(1, 3), (3, 1)]
    assert uncrowded_hypervolume(np.array(front), REFERENCE) == 5
    # The nearest place to add volume is the corner (3, 3); from outside the box, its edge.
    assert uncrowded_hypervolume(np.array([*front, (3.3, 3.4)]), REFERENCE) == pytest.approx(
        5 - 0.25 / 3
    )
    assert uncrowded_hypervolume(np.array([*front, (0, 6)]), REFERENCE) == pytest.approx(5 - 4 / 3)
    assert uncrowded_hypervolume(np.array([(7, 8), (np.nan, 0)]), REFERENCE) == -25
    assert uncrowded_hypervolume(np.empty((0, 2)), REFERENCE) == 0


@pytest.mark.parametrize("seed", range(5))
def test_improvements_and_slopes_agree_with_the_hypervolume(seed):
    f, candidates = RNG(seed).uniform(0, 5, (2, 12, 2))
    gains = [
        hypervolume(np.vstack([f, it]), REFERENCE) - hypervolume(f, REFERENCE) for it in candidates
    ]
    scores = uncrowded.improvement_scores(candidates, f, REFERENCE)[:, 1]
    np.testing.assert_allclose(np.maximum(-scores, 0), gains, atol=1e-12)
    assert ((scores > 0) == (np.array(gains) < 1e-12)).all()

    weights, stairs = uncrowded.descent_weights(f, REFERENCE), uncrowded.staircase(f, REFERENCE)
    for row in range(len(f)):
        measure = hypervolume if row in stairs else uncrowded_hypervolume
        steps = 1e-7 * np.eye(f.size).reshape(*f.shape, *f.shape)[row]
        slope = np.array([measure(f - it, REFERENCE) - measure(f, REFERENCE) for it in steps])
        np.testing.assert_allclose(weights[row], slope / np.linalg.norm(slope), atol=1e-4)


def test_navigation_skips_what_is_dominated_or_out_of_order():
    curve = np.array([(2.5, 1.5), (0, 3), (2, 2), (1, 2.5), (3, 3), (3.5, 0)])
    assert uncrowded.navigable(curve, REFERENCE).tolist() == [1, 2, 5]
    straight = np.array([[(0, 3), (1, 2), (2, 1)]], dtype=float)
    assert uncrowded.curve_scores(straight, REFERENCE).tolist() == [[0, -9]]
    assert 0 < uncrowded.curve_scores(curve[None], REFERENCE)[0, 0] < 1


@pytest.mark.parametrize("objectives", [2, 3])
def test_greedy_subset_equals_the_plain_greedy_choice(objectives):
    f = RNG(0).random((40, objectives))
    f /= np.linalg.norm(f, axis=1, keepdims=True)
    reference, chosen = [1.1] * objectives, []
    for _ in range(6):
        chosen.append(max(range(40), key=lambda it: hypervolume(f[[*chosen, it]], reference)))
    assert greedy_subset(f, 6, reference).tolist() == chosen
    assert len(greedy_subset(f + 2, 6, reference)) == 0


def test_smoothness_scatter_and_igdx():
    line = np.array([(0, 0), (1, 1), (1.5, 1.5), (4, 4)])
    assert smoothness(line) == pytest.approx(1)
    assert smoothness(np.array([(0, 0), (3, 0), (3, 4)])) == pytest.approx(5 / 7)
    assert smoothness(line[[0, 1, 0]]) == 0
    assert smoothness(line[:1]) == smoothness(line[[0, 0, 0]]) == 1
    assert scattered_subset(line, 9).tolist() == [0, 3, 2, 1]
    assert igdx(np.array([(0, 0)]), np.array([(3, 4), (0, 1)])) == 3


def test_a_curve_has_the_same_points_in_both_directions():
    space = Space.from_bounds([(-9, 9)] * 2, 2)
    parabola = curve_points(np.array([(0, 0), (1, 2), (2, 0)]), 3, space)
    assert parabola.tolist() == [[0, 0], [1, 1], [2, 0]]
    for count in range(2, 7):
        control = RNG(count).random((count, 2))
        assert (
            curve_points(control, 7, space) == curve_points(control[::-1], 7, space)[::-1]
        ).all()


def test_indicators_ignore_infeasible_repeated_and_dominated_rows():
    f = np.array([[1, 2], [np.nan, np.nan], [2, 1], [1, 2], [2, 2], [0, 5]])
    assert np.flatnonzero(front_mask(f)).tolist() == [0, 2, 5]
    assert hypervolume(f, [3, 3]) == 3
    assert igd(f, np.array([[1, 1.0], [2, 2.0], [0, 5.0]])) == pytest.approx(2 / 3)
    assert (hypervolume(f[1:2], [3, 3]), igd(f[1:2], f[:1])) == (0, np.inf)
