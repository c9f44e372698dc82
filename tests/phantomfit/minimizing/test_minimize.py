import subprocess
import sys

import numpy as np
import pytest

import phantomfit
from phantomfit import OptionError, minimize

pytestmark = pytest.mark.quick

BOUNDS = [(-2, 2), (-2, 2)]


def bowls(x):
    return x @ x, (x - 1) @ (x - 1)


def test_returns_every_evaluation_in_order_and_the_front():
    calls = []

    def function(x):
        calls.append(x.copy())
        f = bowls(x)
        x[:] = 99
        return f

    result = minimize(function, BOUNDS, budget=47)
    assert len(calls) == 47
    np.testing.assert_array_equal(result.x, calls)
    np.testing.assert_array_equal(result.f, [bowls(x) for x in calls])
    dominated = [((result.f <= f).all(1) & (result.f < f).any(1)).any() for f in result.f]
    assert sorted(result.front.index) == np.flatnonzero(np.logical_not(dominated)).tolist()
    assert (np.diff(result.front.f[:, 0]) > 0).all()


def test_one_objective_may_be_a_plain_number():
    result = minimize(lambda x: (x - 1) @ (x - 1), BOUNDS, objectives=1, budget=100)
    np.testing.assert_allclose(result.front.x, [[1, 1]], atol=0.1)


@pytest.mark.parametrize("answer", [None, np.nan, (1, np.inf), (-np.inf, 0)])
def test_answers_that_mean_infeasible(answer):
    result = minimize(lambda x: answer if x[0] < -1 else bowls(x), BOUNDS, budget=40)
    np.testing.assert_array_equal(result.feasible, result.x[:, 0] >= -1)
    assert np.isnan(result.f[~result.feasible]).all()


def test_an_exception_makes_a_point_infeasible_and_is_reported():
    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        result = minimize(lambda x: 1 / 0 if x[0] < 0 else bowls(x), BOUNDS, budget=40)
    assert list(result.errors) == np.flatnonzero(result.x[:, 0] < 0).tolist()


@pytest.mark.parametrize("budget", [5, 1000])
def test_a_function_that_only_raises_is_a_bug(budget):
    with pytest.raises(ZeroDivisionError):
        minimize(lambda x: 1 / 0, BOUNDS, budget=budget)


def test_ctrl_c_keeps_the_evaluations_and_resume_carries_on():
    calls = []

    def function(x):
        calls.append(x)
        if len(calls) == 11:
            raise KeyboardInterrupt
        return bowls(x)

    with pytest.warns(UserWarning, match="interrupted after 10"):
        part = minimize(function, BOUNDS, budget=45)
    assert part.interrupted
    resumed = minimize(function, BOUNDS, budget=45, resume=part)
    assert len(calls) == 46
    np.testing.assert_array_equal(resumed.x, minimize(bowls, BOUNDS, budget=45).x)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": []}, "pairs"),
        ({"bounds": (0, 1)}, "pairs"),
        ({"bounds": [(0, 1), (1, 0)]}, r"bounds\[1\]"),
        ({"bounds": [(0, np.inf)]}, "finite"),
        ({"initial_bounds": [(0, 1), (0, 3)]}, "inside"),
        ({"budget": 0}, "budget"),
        ({"budget": 2.5}, "budget"),
        ({"seed": -1}, "seed"),
        ({"objectives": 3}, "returned 2 values"),
        ({"function": lambda x: "ab"}, "must return numbers"),
        ({"algorithm": "os.path"}, "unknown algorithm"),
        ({"options": {"preset": "best"}}, "preset"),
        ({"options": "published"}, "mapping"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(OptionError, match=message):
        minimize(**{"function": bowls, "bounds": BOUNDS, **arguments})


def test_exports_are_lazy_and_complete():
    code = (
        "import sys, phantomfit; assert 'numpy' not in sys.modules;"
        "import phantomfit.minimize; assert callable(phantomfit.minimize)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=phantomfit.__path__[0] + "/..")
    assert all(callable(getattr(phantomfit, name)) for name in phantomfit.__all__)


def test_an_algorithm_that_uses_no_gradient_says_so():
    with pytest.raises(OptionError, match="does not use gradients"):
        minimize(bowls, BOUNDS, gradient=lambda x: [2 * x, 2 * x - 2])
