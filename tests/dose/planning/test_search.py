"""The indices as the search sees them, and what each of its parts achieves."""

from concurrent.futures import ThreadPoolExecutor
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import linprog, lsq_linear

from phantomfit_dose.planning.direct import ascent, bezea, budget, gomea, search
from phantomfit_dose.planning.direct.budget import TASK_ITERATIONS, Budget
from phantomfit_dose.planning.direct.limits import limit
from phantomfit_dose.planning.direct.mixing import linkage_by_distance
from phantomfit_dose.planning.penalties.model import NO_ORGAN, build_penalties
from phantomfit_dose.planning.penalties.solvers import hipo, ipsa
from phantomfit_dose.planning.problem import build_problem
from phantomfit_dose.planning.scoring import hot_limit_cc, score
from phantomfit_optimizer.indicators import hypervolume
from tests.dose.planning.implants import CERVIX, implant_of, write_implant

BEST = 6.4
"""The hypervolume that a whole search reaches on `problem`."""


@pytest.fixture(scope="module")
def implant(tmp_path_factory):
    return implant_of(write_implant(tmp_path_factory.mktemp("implant")))[0]


@pytest.fixture(scope="module")
def problem(implant):
    return build_problem(implant, 6000)


@pytest.fixture
def pool():
    with ThreadPoolExecutor(1) as threads:
        yield threads


def tasks(number):
    return Budget(number * TASK_ITERATIONS)


def volume(problem, plans):
    return hypervolume(-problem.objectives(plans), -problem.corner)


def keeps_the_limits(problem, plans):
    later = np.flatnonzero(problem.beside[:, 0] >= 0)
    return (
        plans.min() >= 0
        and np.abs(plans[:, later] - plans[:, later - 1]).max() < problem.step_s + 1e-9
    )


@pytest.mark.parametrize("protocol", ["prostate", "embrace-ii"])
def test_the_search_sees_the_indices_that_dense_points_give(implant, tmp_path, protocol):
    if protocol != "prostate":
        paths = write_implant(tmp_path, CERVIX, points=[("Point A", (20, 0, 0))])
        implant = implant_of(paths, protocol, fractions=4)[0]
    problem = build_problem(implant)
    plans = problem.typical_s * np.random.default_rng(0).uniform(0, 2, (3, len(implant.active)))
    plans *= [[0.5], [1], [3]]
    dense = score(implant, implant.at_all_dwells(plans))
    expected = np.array([(plan.lci, plan.lsi) for plan in dense])
    assert problem.indices(plans) == pytest.approx(expected, abs=0.5, rel=0.02)
    assert problem.indices(0 * plans)[:, 0] == pytest.approx(
        -95 if protocol == "prostate" else -45.75, abs=0.01
    )


def test_limits_hold_within_each_needle_only(problem):
    assert (problem.beside[:42, 0] < 0).sum() == 6
    plans = np.random.default_rng(0).normal(5, 20, (20, len(problem.matrix)))
    limit(plans, problem.beside, problem.step_s)
    assert keeps_the_limits(problem, plans)
    steps = np.where(np.arange(len(problem.matrix)) < 7, 100.0, 0.0)[None]
    limit(steps, problem.beside, problem.step_s)
    assert steps.sum() == 700


def test_linkage_joins_near_dwells_first():
    needles = [[(x, 0, z) for z in range(5)] for x in (0, 20, 100)]
    linkage = linkage_by_distance(np.vstack(needles).astype(float))
    sets = [own.tolist() for own in np.split(linkage.dwells, linkage.starts[1:-1])]
    assert sorted(sets[:3]) == np.arange(15).reshape(3, 5).tolist()
    assert sets[3:] == [list(range(10)), list(range(15))]


def test_ascent_and_gomea_each_find_the_front(implant, problem, pool):
    even = np.full((8, len(problem.matrix)), problem.typical_s)
    scaled = volume(problem, even[0] * np.linspace(0.5, 2, 200)[:, None])
    ascended = ascent.ascend(problem, even, np.eye(8), Budget(300), pool)
    start = np.random.default_rng(0).random((gomea.POPULATION, len(problem.matrix)))
    evolved = gomea.evolve(problem, start, tasks(600), pool, np.random.default_rng(0))
    assert scaled < BEST / 2 < volume(problem, evolved.plans) < volume(problem, ascended)
    # Partial updates have not drifted from the whole product.
    assert evolved.f == pytest.approx(problem.objectives(evolved.plans), abs=0.05)
    assert keeps_the_limits(problem, np.vstack([ascended, evolved.plans]))
    assert problem.indices(ascended)[0, 0] == pytest.approx(problem.corner[0], abs=0.3)
    hottest = max(plan.hot_cc for plan in score(implant, implant.at_all_dwells(ascended)))
    assert hottest < 1.15 * hot_limit_cc(implant)


def test_bezea_improves_a_curve_and_keeps_it_deliverable(problem, pool):
    basis = bezea.bernstein(bezea.PLANS)
    controls = problem.typical_s * np.linspace(1, 1.2, 3)[:, None] * np.ones(len(problem.matrix))
    better = bezea.evolve_curve(problem, controls, tasks(300), pool, np.random.default_rng(0))
    assert volume(problem, basis @ better) > volume(problem, basis @ controls) + BEST / 3
    assert keeps_the_limits(problem, bezea.bernstein(50) @ better)


def test_iterations_give_the_same_plans_on_any_number_of_cores(problem, monkeypatch):
    def found_with(cores, seed=0):
        for module in (ascent, search):
            monkeypatch.setattr(module, "usable_cores", lambda: cores)
        # MO-GOMEA and BezEA each get a generation and a part of the next.
        shares = search.Shares(0.15, 0.4, 0.05, 0.4)
        return [it.tobytes() for it in search.search(problem, Budget(200), seed, shares)]

    assert found_with(1) == found_with(5) != found_with(1, seed=1)


def test_a_timed_search_takes_its_time_and_reports_it(problem, monkeypatch):
    # The clock gains a hundredth of a second at each look, whatever the machine's speed.
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=count(0, 0.01).__next__))
    spent = []
    found = search.search(problem, Budget(3, is_timed=True, on_spent=spent.append))
    assert spent == sorted(spent)
    assert 2.9 < spent[-1] < 3.5
    assert volume(problem, found.plans) > BEST / 2


def test_the_penalty_model_is_table_3_1(implant):
    linear, quadratic = build_penalties(implant, "ipsa"), build_penalties(implant, "hipo")
    assert np.bincount(linear.organs + 1)[1:].tolist() == [500, 500]
    assert np.bincount(quadratic.organs + 1)[1:].tolist() == [1000, 1000]
    for model, idle in ((linear, 0), (quadratic, 0.002)):
        fixed = model.organs == NO_ORGAN
        assert set(model.limits[model.signs < 0]) == {1}
        assert model.weights[model.signs < 0].sum() == pytest.approx(2)
        assert model.weights[fixed & (model.limits == 4)].sum() == pytest.approx(idle)


def test_ipsa_and_hipo_reach_the_optimum_that_other_solvers_find(implant, problem):
    limits, few = np.array([0.6, 1.05]), np.s_[..., ::6]
    model = build_penalties(implant, "ipsa")
    model = type(model)(*(np.ascontiguousarray(it[few]) for it in model))
    a, b = model.excess(limits, 1.5, 1)
    slack = np.eye(len(b))
    best = linprog(np.r_[np.zeros(len(a)), np.ones(len(b))], np.c_[a.T, -slack], b).fun
    found = np.maximum(ipsa(model, limits, 1.5, problem.typical_s) @ a - b, 0).sum()
    assert 0 < best <= found * 1.001 < 1.15 * best

    a, b = model.excess(limits, 1.5, 2)
    best = 2 * lsq_linear(np.c_[a.T, slack * 1e-2], b, (0, np.inf), "bvls").cost
    found = (np.maximum(hipo(model, limits, 1.5, problem.typical_s) @ a - b, 0) ** 2).sum()
    assert 0 < best <= found * 1.001 < 1.15 * best
