import numpy as np
import pytest

from phantomfit_common.errors import OptionError
from phantomfit_optimizer.indicators import front_mask, hypervolume, igd
from phantomfit_optimizer.problems import get_problem, problem_names, variants


def point(*head, rest):
    return np.array([*head] + [rest] * (10 - len(head)), dtype=float)


@pytest.mark.parametrize(
    ("name", "x", "f"),
    [
        ("zdt1", point(0.4, rest=1), [0.4, 8]),
        ("zdt2", point(1, rest=1), [1, 9.9]),
        ("zdt3", point(0.25, rest=0), [0.25, 0.25]),
        ("zdt4", point(0.4, rest=1), [0.4, 8]),
        ("zdt6", point(0, rest=1 / 16), [1, 5.5 - 1 / 5.5]),
        ("genmed", point(rest=1), [4.5, 4.5]),
        ("bd2", point(rest=2), [4, 401]),
        ("dtlz1", point(0.2, 0.4, rest=0.5), [0.04, 0.06, 0.4]),
        ("dtlz2", point(1 / 3, 0, rest=1), [3 * 0.75**0.5, 0, 1.5]),
        ("dtlz3", point(0, 1, rest=0), [0, 201, 0]),
        ("dtlz4", point(0.5, 0.5, rest=0.5), [1, 0, 0]),
        ("dtlz5", point(0, 0.9, rest=0.5), [0.5**0.5, 0.5**0.5, 0]),
        ("dtlz6", point(1, 0.9, rest=1), [0, 0, 9]),
        ("dtlz7", point(0.5, 1, rest=0), [0.5, 1, 5]),
    ],
)
def test_values_worked_out_by_hand(name, x, f):
    np.testing.assert_allclose(get_problem(name).evaluate(x), f, atol=1e-9)


@pytest.mark.parametrize("name", problem_names())
def test_no_sample_beats_the_reference_front(name):
    problem = get_problem(name)
    if (front := problem.reference_front) is None:
        pytest.skip("the front is unknown")
    unit = np.random.default_rng(0).random((200, problem.space.variables))
    f = np.array([problem.evaluate(x) for x in problem.space.from_unit(unit)])
    assert not (f[:, None] < front - 1e-6).all(axis=2).any()
    assert (front < problem.reference_point).all()


@pytest.mark.parametrize("name", ["zdt1-moved", "zdt2-rotated", "zdt3-rotated", "zdt1-crashing"])
def test_moved_fronts_are_reached_inside_the_box(name):
    problem, (centre, rotation) = get_problem(name), variants._frame(9, rotated=True)
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(9), atol=1e-12)
    f = np.array([problem.evaluate(np.append(t, centre)) for t in np.linspace(0, 1, 1000)])
    assert igd(f, problem.reference_front) < 0.003


def test_the_front_of_bd2_spans_both_optima():
    front = get_problem("bd2").reference_front
    np.testing.assert_allclose(front[[0, -1]], [[0, 1], [1, 0]], atol=1e-6)
    assert len(front) > 200


@pytest.mark.parametrize(
    "arguments", [("zdt5",), ("zdt1", 1), ("zdt1", 10, 3), ("dtlz2", 3, 4), ("zdt1", 10**9)]
)
def test_impossible_problems_are_refused(arguments):
    with pytest.raises(OptionError):
        get_problem(*arguments)


def test_indicators_ignore_infeasible_repeated_and_dominated_rows():
    f = np.array([[1, 2], [np.nan, np.nan], [2, 1], [1, 2], [2, 2], [0, 5]])
    assert np.flatnonzero(front_mask(f)).tolist() == [0, 2, 5]
    assert hypervolume(f, [3, 3]) == 3
    assert igd(f, np.array([[1, 1.0], [2, 2.0], [0, 5.0]])) == pytest.approx(2 / 3)
    assert (hypervolume(f[1:2], [3, 3]), igd(f[1:2], f[:1])) == (0, np.inf)
