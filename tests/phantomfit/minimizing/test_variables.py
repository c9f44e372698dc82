"""The kinds of variable, constraints and guesses, as `minimize` takes them."""

import itertools

import numpy as np
import pytest

from phantomfit import Categorical, Fixed, Integer, OptionError, Real, minimize
from phantomfit_optimizer.registry import algorithm_names

pytestmark = pytest.mark.filterwarnings("error")
MIXED = {
    "rate": Real(1e-3, 1e3, log=True),
    "layers": Integer(1, 9),
    "cells": Integer(1, 10_000, log=True),
    "solver": Categorical(["direct", "cg", None]),
    "mesh": Fixed("fine"),
}


def cost(p):
    misfit = np.log10(p["rate"] / 0.02) ** 2 + np.log10(p["cells"] / 30) ** 2
    return misfit + (p["layers"] - 7) ** 2 / 10 + (p["solver"] != "cg")


def test_the_function_gets_each_kind_as_declared_and_the_best_is_found():
    calls = []
    result = minimize(lambda p: calls.append(p) or cost(p), MIXED, objectives=1, budget=60)
    assert result.names == tuple(MIXED)
    assert result.x.tolist() == [list(it.values()) for it in calls]
    assert {(type(it["layers"]), type(it["cells"]), it["mesh"]) for it in calls} == {
        (int, int, "fine")
    }
    decades = np.floor(np.log10([it["rate"] for it in calls[:10]]))
    assert set(decades) == set(range(-3, 3))
    rate, layers, cells, solver, _ = result.front.x[0]
    assert (layers, solver) == (7, "cg")
    assert (rate, cells) == pytest.approx((0.02, 30), rel=0.1)


def test_a_list_of_variables_gives_the_function_an_array_of_numbers():
    bounds = [(0, 1), Integer(0, 3, name="count"), Fixed(2.5), Categorical([8, 64]), Real(4, 4)]
    result = minimize(lambda x: x[:2] * x[3], bounds, budget=8)
    assert result.names == ("x1", "count", "x3", "x4", "x5")
    assert result.x.dtype == float
    assert [set(it) for it in result.x.T[1:]] == [{0, 1, 2, 3}, {2.5}, {8, 64}, {4}]


@pytest.mark.parametrize("algorithm", ["idw-saea", "random", "nsga2"])
def test_no_point_is_evaluated_twice_and_a_small_space_ends_the_run(algorithm):
    bounds = [Integer(-2, 2), Integer(1, 5, log=True)]
    result = minimize(lambda x: (x @ x, -x[0]), bounds, budget=99, algorithm=algorithm)
    assert sorted(map(tuple, result.x)) == list(itertools.product(range(-2, 3), range(1, 6)))
    assert result.stopped == "exhausted"


@pytest.mark.parametrize("algorithm", algorithm_names())
def test_a_method_handles_a_kind_or_says_that_it_cannot(algorithm):
    for need, variable, constraints in [
        ("integer variables", Integer(0, 5), 0),
        ("categorical variables", Categorical([0, 1, 5]), 0),
        ("constraints", Real(0, 5), 1),
    ]:

        def function(x, constraints=constraints):
            return [x[0] + x[1], 5 - x[0], x[1] - 4][: 2 + constraints]

        bounds = [(0, 1), variable]
        try:
            result = minimize(function, bounds, 2, 26, 0, algorithm, constraints=constraints)
        except OptionError as error:
            refusal = str(error)
            assert refusal.startswith(f"{algorithm} cannot handle {need}: choose from")
            assert "idw-saea" in refusal
            continue
        assert len(np.unique(result.x, axis=0)) == 26
        assert constraints or set(result.x[:, 1]) <= set(range(6))


def test_a_broken_constraint_keeps_its_values_and_stays_off_the_front():
    def function(x):
        return x[0], x[1], 0.5 - x.sum(), x[0] - 0.9

    result = minimize(function, [(0, 1)] * 2, constraints=2, budget=30)
    np.testing.assert_array_equal(result.outputs, [function(x) for x in result.x])
    np.testing.assert_array_equal(result.feasible, (result.constraints <= 0).all(axis=1))
    assert 0 < result.feasible.sum() < 30
    assert result.feasible[result.front.index].all()
    assert 0.5 <= np.median(result.front.x.sum(axis=1)) < 0.51


def test_a_run_that_meets_no_constraint_goes_on_and_warns():
    with pytest.warns(UserWarning, match="none of the 60 evaluations is feasible"):
        result = minimize(lambda x: (x[0], 1 + x[0]), [(0, 1)], 1, 60, 0, "random", constraints=1)
    assert len(result.front) == 0


def test_guesses_come_first_exactly_and_once():
    guess = {"rate": 0.0123, "layers": 3, "cells": 77, "solver": None}
    result = minimize(cost, MIXED, objectives=1, budget=12, guess=[guess, guess])
    assert result.x[0].tolist() == [pytest.approx(0.0123, rel=1e-12), 3, 77, None, "fine"]
    assert len({tuple(row) for row in result.x}) == 12


def test_a_guess_leads_to_a_well_that_the_design_misses():
    def well(x):
        return -np.exp(-60 * np.sum((x - 0.8) ** 2)) + 0.05 * x.sum()

    alone, led = (minimize(well, [(0, 1)] * 5, 1, 90, guess=it) for it in (None, [0.76] * 5))
    assert led.f.min() < -0.75 < -0.01 < alone.f.min()


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: Real(0, 1, log=True), "above 0"),
        (lambda: Real(2, 1), "backwards"),
        (lambda: Real("0", 1), "finite numbers"),
        (lambda: Real(1, 2, "rate"), "log is True or False"),
        (lambda: Integer(0, 2.5), "whole"),
        (lambda: Categorical("abc"), "list of choices"),
        (lambda: Categorical([]), "1 to"),
        (lambda: Categorical(["a", "a"]), "twice"),
    ],
)
def test_a_bad_variable_is_refused_where_it_is_declared(declare, message):
    with pytest.raises(OptionError, match=message):
        declare()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": [Fixed(1)]}, "every variable is fixed"),
        ({"bounds": [Real(0, 1, name="a"), Real(0, 1, name="a")]}, "named twice"),
        ({"guess": {"rate": 1}}, "no value for layers, cells, solver"),
        ({"guess": {"speed": 1}}, "'speed' is none of"),
        ({"guess": [1, 2.5, 3, "cg", "fine"]}, "not a whole number"),
        ({"guess": [0, 2, 3, "cg", "fine"]}, "outside its range"),
        ({"guess": [1, 2, 3, "lu", "fine"]}, "not direct or cg"),
        ({"initial_bounds": {"solver": (0, 1)}}, "categorical"),
        ({"constraints": 1}, "returned 1 values, but objectives=1 and constraints=1"),
        ({"options": {"preset": "published"}}, "cannot handle categorical"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(OptionError, match=message):
        minimize(**{"function": cost, "bounds": MIXED, "objectives": 1, **arguments})
