"""Each method reaches its published figure, with one seed. benchmarks/set_methods.py runs more."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize as scipy_minimize

from phantomfit import minimize
from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import Space
from phantomfit_optimizer.algorithms.uhv_hybrid import Allocation
from phantomfit_optimizer.indicators import hypervolume, igd
from phantomfit_optimizer.indicators.solution_sets import igdx, smoothness
from phantomfit_optimizer.problems import get_problem
from phantomfit_optimizer.registry import create_algorithm
from tests.optimizer.algorithms.running import (
    BEST_HYPERVOLUME,
    REFERENCE,
    answers,
    bi_sphere_gradient,
    final,
)

SET_METHODS = ["uhv-gomea", "sofomore-gomea", "mo-gomea", "uhv-adam", "uhv-hybrid", "bezea"]


@cache
def evaluations_to_converge(name, gradient=None, **options):
    for step, (spent, answer) in enumerate(
        answers(name, "bi-sphere", 100_000, gradient=gradient, options=options)
    ):
        if step % 10 == 0 and BEST_HYPERVOLUME - hypervolume(answer()[1], REFERENCE) < 1e-6:
            return spent
    pytest.fail(f"{name} did not converge")


def test_the_best_hypervolume_is_right():
    def loss(t):
        return (11 - t**2) @ np.diff((1 - t) ** 2, prepend=11)

    best = scipy_minimize(loss, np.linspace(0, 1, 9), jac="3-point", tol=1e-12)
    assert -best.fun == pytest.approx(BEST_HYPERVOLUME, abs=1e-9)


def test_gradients_speed_up_convergence_on_bi_sphere():
    mixing = evaluations_to_converge("uhv-gomea")
    for name in ("uhv-adam", "uhv-hybrid"):
        differences = evaluations_to_converge(name)
        assert 3 * evaluations_to_converge(name, bi_sphere_gradient) < differences < mixing


def test_sofomore_converges_on_bi_sphere():
    assert evaluations_to_converge("sofomore-gomea") < 50_000


def test_mo_gomea_stalls_near_the_front_unless_it_switches():
    budget = evaluations_to_converge("mo-gomea", switch_to="Lm")
    gap = BEST_HYPERVOLUME - hypervolume(final("mo-gomea", "bi-sphere", budget)[1], REFERENCE)
    assert 1e-4 < gap < 0.1


@pytest.mark.parametrize(
    ("name", "wfg3", "wfg7"),
    [
        ("uhv-gomea", 115.01, 112.46),
        ("uhv-adam", 116.48, 114.35),
        ("uhv-hybrid", 116.37, 114.34),
        ("bezea", 116.50, 114.37),
    ],
)
def test_wfg_is_within_one_percent_of_the_published_tables(name, wfg3, wfg7):
    for problem, published in (("wfg3", wfg3), ("wfg7", wfg7)):
        x, f = final(name, problem, 100_000)
        assert len(x) == 9
        assert hypervolume(f, REFERENCE) > 0.99 * published
        assert name != "bezea" or smoothness(x) == pytest.approx(1)


def test_the_linkage_tree_moves_neighbours_together():
    problem, options = get_problem("bi-sphere", 2), {"population_size": 30}

    def steps(linkage):
        spent = [
            n
            for n, _ in answers("uhv-gomea", problem, 3000, options=options | {"linkage": linkage})
        ]
        return set(np.diff(spent))

    assert 2 * 29 in steps("Lt") - steps("Lm")
    _, f = final("uhv-gomea", problem, 30_000, options=options | {"linkage": "Lt"})
    assert BEST_HYPERVOLUME - hypervolume(f, REFERENCE) < 1e-4


def test_more_control_points_follow_a_curved_pareto_set():
    def curved(x):
        return np.array([(x[0] - 1) ** 2 + 0.01 * x[1] ** 2, x[0] ** 2 + (x[1] - 1) ** 2])

    problem = replace(get_problem("bi-sphere", 2), evaluate=curved)
    line, curve = (final("bezea", problem, 15_000, options={"control_points": q}) for q in (2, 4))
    assert hypervolume(curve[1], REFERENCE) > hypervolume(line[1], REFERENCE) + 0.01
    assert 0.9 < smoothness(curve[0]) < 0.9999
    assert (np.diff(curve[1][:, 0]) > 0).all()


def test_mo_gomea_takes_three_objectives():
    problem = get_problem("dtlz2", 5)
    _, f = final("mo-gomea", problem, 6000, options={"set_size": 12})
    assert len(f) == 12
    assert np.linalg.norm(f, axis=1).max() < 1.1
    assert igd(f, problem.reference_front) < 0.3


@pytest.mark.parametrize("name", SET_METHODS)
def test_an_infeasible_region_is_avoided(name):
    plain = get_problem("bi-sphere", 3)
    problem = replace(plain, evaluate=lambda x: plain.evaluate(x) * (np.nan if x[1] > 1 else 1))
    _, f = final(name, problem, 15_000)
    assert len(f) == 9
    assert BEST_HYPERVOLUME - hypervolume(f, REFERENCE) < 0.1


@pytest.mark.parametrize("seed", range(5))
def test_mo_hillvallea_finds_all_nine_pareto_sets(seed):
    problem = get_problem("sym-part1")
    x, _ = final("mo-hillvallea", problem, 30_000, seed=seed)
    assert len(x) == 100
    assert all(igdx(x, mode) < 0.1 for mode in np.split(problem.reference_set, 9))


def test_hillvallea_finds_all_four_optima_and_no_local_one():
    problem = get_problem("himmelblau")
    result = minimize(problem.evaluate, [(-6, 6)] * 2, 1, 6000, algorithm="hillvallea")
    assert len(result.solutions) == 4
    assert igdx(result.solutions.x, problem.reference_set) < 1e-6

    def tilted(x):
        return problem.evaluate(x) + 0.1 * np.sum((x - (3, 2)) ** 2)

    x, _ = final("hillvallea", replace(problem, evaluate=tilted), 6000)
    np.testing.assert_allclose(x, [(3, 2)], atol=1e-5)


@pytest.mark.parametrize("name", SET_METHODS)
def test_minimize_gives_the_method_s_own_set_and_resumes(name):
    function, options = get_problem("bi-sphere", 2).evaluate, {"set_size": 4}

    def run(budget, resume=None):
        return minimize(function, [(-2, 2)] * 2, 2, budget, 3, name, options, resume=resume)

    whole, resumed = run(1500), run(1500, run(777))
    np.testing.assert_array_equal(resumed.x, whole.x)
    np.testing.assert_array_equal(resumed.solutions.index, whole.solutions.index)
    assert len(whole.solutions) == 4
    assert (np.diff(whole.solutions.f[:, 0]) > 0).all()


def test_a_given_gradient_costs_no_evaluations_and_is_checked():
    problem = get_problem("bi-sphere")

    def run(gradient):
        options = {"reference_point": REFERENCE}
        return minimize(
            problem.evaluate, [(-5, 5)] * 10, 2, 3000, 0, "uhv-adam", options, gradient=gradient
        )

    assert BEST_HYPERVOLUME - hypervolume(run(bi_sphere_gradient).solutions.f, REFERENCE) < 1e-6
    with pytest.raises(OptionError, match=r"shape \(2, 10\), not \(10, 2\)"):
        run(lambda x: bi_sphere_gradient(x).T)


def test_calls_go_to_the_method_that_improves():
    allocation = Allocation(most_calls=40)
    for _ in range(10):
        allocation.update((300, 0.1), (9 * allocation.calls, 1.0))
    assert allocation.calls == 40
    calls = []
    for _ in range(100):
        allocation.update((300, 1.0), (9 * allocation.calls, 0.0))
        calls.append(allocation.calls)
    # They fall by the memory, and then a trial of ten comes after ever longer waits.
    assert calls[:5] == [30, 22, 16, 12, 0]
    assert set(calls[5:]) == {0, 10}
    assert (np.diff(np.flatnonzero(calls[5:]), n=2) >= 0).all()


@pytest.mark.parametrize(
    ("name", "objectives", "options", "message"),
    [
        ("uhv-gomea", 3, {}, "exactly 2 objectives"),
        ("mo-gomea", 3, {"switch_to": "Lm"}, "exactly 2 objectives"),
        ("bezea", 2, {"reference_point": [1, 1, 1]}, "needs 2 values"),
        ("uhv-hybrid", 2, {"set_size": 200, "population_size": 10_000}, "too large"),
    ],
)
def test_refusals(name, objectives, options, message):
    space = Space.from_bounds([(0, 1)] * 20, objectives)
    with pytest.raises(OptionError, match=message):
        create_algorithm(name, space, budget=10, seed=0, options=options)
