import numpy as np
import pytest

from phantomfit_common.errors import OptionError
from phantomfit_optimizer.indicators import igd
from phantomfit_optimizer.problems import get_problem

SIN, COS = np.sin(np.pi / 12), np.cos(np.pi / 12)


@pytest.mark.parametrize(
    ("name", "x", "f"),
    [
        ("kno1", [0, 0], [20 - (9 - 5 * np.sin(2)) / 2**0.5] * 2),
        ("oka1", [5 * SIN, 5 * COS], [0, (2 * np.pi) ** 0.5 + 2]),
        ("oka2", [0, -3, 1], [0, 3.75]),
        ("vlmop2", [0.5**0.5] * 2, [0, 1 - np.exp(-4)]),
        ("vlmop3", [0, 0], [0, 17 + 1 / 27, -0.1]),
        ("dtlz1a", [0.2, 0, 0.5, 0.5, 0.5, 0.5], [22.6, 90.4]),
        ("dtlz2a", [1 / 3, 0] + [1] * 6, [2.5 * 0.75**0.5, 0, 1.25]),
        ("dtlz4a", [0.5] * 8, [1, 0, 0]),
        ("dtlz7a", [0.5, 1] + [1] * 6, [0.5, 1, 32]),
    ],
)
def test_values_worked_out_by_hand(name, x, f):
    problem = get_problem(name)
    assert (problem.name, problem.space.variables) == (name, len(x))
    np.testing.assert_allclose(problem.evaluate(np.array(x, dtype=float)), f, atol=1e-7)
    with pytest.raises(OptionError, match=f"has {len(x)} variables"):
        get_problem(name, 10)


@pytest.mark.parametrize("name", ["kno1", "oka1", "oka2", "vlmop2", "vlmop3", "dtlz1a"])
def test_the_pareto_set_lies_in_the_box_and_gives_the_front(name):
    problem = get_problem(name)
    x, space = problem.reference_set, problem.space
    assert len(x) > 200
    assert ((x >= space.lower - 1e-12) & (x <= space.upper + 1e-12)).all()
    assert igd(np.array([problem.evaluate(point) for point in x]), problem.reference_front) < 1e-4
