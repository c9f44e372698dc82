import numpy as np
import pytest

from phantomfit_common.errors import OptionError
from phantomfit_optimizer.indicators import igd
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


@pytest.mark.parametrize("name", ["bi-sphere", "mindist", "sym-part1", "sym-part2", "himmelblau"])
def test_the_pareto_set_maps_to_the_front(name):
    problem = get_problem(name)
    for x in problem.reference_set[::97]:
        assert igd(problem.reference_front, problem.evaluate(x)[None]) < 5e-3


# At x = (0.13, 0.26, 0.39, ...) modulo 1, in units of the ranges; computed by pymoo 0.6.
@pytest.mark.parametrize(
    ("number", "expected"),
    [
        (1, (2.920981465, 0.989389057)),
        (2, (0.76885414, 4.323465562)),
        (3, (1.163846154, 3.213846154)),
        (4, (0.797541806, 4.275594468)),
        (5, (2.283980128, 2.217589089)),
        (6, (1.811716417, 3.934304783)),
        (7, (0.611784225, 4.543999593)),
        (8, (1.574034378, 4.086775923)),
        (9, (1.161613281, 4.674168414)),
    ],
)
def test_wfg_agrees_with_another_implementation(number, expected):
    problem = get_problem(f"wfg{number}")
    x = 0.13 * np.arange(1, 25) % 1 * problem.space.upper
    np.testing.assert_allclose(problem.evaluate(x), expected, atol=1e-8)
    np.testing.assert_allclose(problem.evaluate(np.array([x, x / 2]))[0], expected, atol=1e-8)
