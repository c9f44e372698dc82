"""What each method achieves, on problems whose optimum is off the centre and off the bounds."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from phantomfit import minimize
from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import Space
from phantomfit_optimizer.growing_history import Record
from phantomfit_optimizer.indicators import igd
from phantomfit_optimizer.registry import create_algorithm

KRIGING = ["k-rvea", "ab-saea", "moead-ego", "parego", "saea-me"]
OTHERS = ["bin-msops", "mamalgam", "nsga2", "random"]
ENDS = np.array([[0.2, 0.7, 0.3, 0.8], [0.8, 0.6, 0.3, 0.7]])
BOX = [(0, 1)] * 4


def distances(x):
    return np.linalg.norm(x - ENDS, axis=1)


FRONT = np.array([distances(x) for x in np.linspace(*ENDS, 100)])


@cache
def random_igd(budget):
    runs = (minimize(distances, BOX, 2, budget, seed, "random") for seed in range(9))
    return np.median([igd(result.f, FRONT) for result in runs])


def batches(name, space, function, budget, **options):
    """The history, and the size of each batch."""
    algorithm = create_algorithm(name, space, budget=budget, seed=0, options=options)
    record, sizes = Record(space), []
    while len(record) < budget:
        batch = algorithm.propose(record.history, 10)
        sizes.append(len(batch))
        for point in batch:
            record.append(point, function(point))
    return record.history, sizes


@pytest.mark.parametrize("name", KRIGING)
def test_kriging_methods_need_a_tenth_of_the_evaluations_of_random_search(name):
    assert igd(minimize(distances, BOX, 2, 90, 0, name).f, FRONT) < random_igd(900)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("bin-msops", {}),
        ("nsga2", {}),
        ("mamalgam", {}),
        ("mamalgam", {"covariance": "full"}),
        ("mamalgam", {"populations": 3, "population_size": 20}),
    ],
)
def test_the_others_clearly_beat_random_search(name, options):
    result = minimize(distances, BOX, 2, 900, 0, name, options)
    assert igd(result.f, FRONT) < 0.6 * random_igd(900)


def test_the_options_of_mamalgam_each_change_its_search():
    changes = [{}, {"covariance": "full"}, {"populations": 3}, {"clusters": 2}]
    runs = [
        minimize(distances, BOX, 2, 400, 0, "mamalgam", {"population_size": 60} | change)
        for change in changes
    ]
    assert len({result.x.tobytes() for result in runs}) == len(changes)


@pytest.mark.parametrize("name", KRIGING + OTHERS)
def test_every_batch_is_full(name):
    budget = 60 if name in KRIGING else 300
    assert set(batches(name, Space.from_bounds(BOX, 2), distances, budget)[1]) == {10}


@pytest.mark.parametrize("name", KRIGING)
def test_learns_to_avoid_a_tempting_infeasible_region(name):
    def fragile(x):
        return [np.nan] * 2 if x[2] < 0.6 else distances(x)

    history, _ = batches(name, Space.from_bounds(BOX, 2), fragile, 90)
    assert history.infeasible[:50].mean() > 0.5
    assert history.infeasible[60:].mean() < 0.4
    assert np.median(history.x[60:, 2]) < 0.75


@pytest.mark.parametrize("name", KRIGING)
def test_leaves_the_initial_box_when_the_optimum_is_outside(name):
    result = minimize(distances, [(-1e10, 1e10)] * 4, 2, 100, 0, name, None, [(2, 5)] * 4)
    assert igd(result.f, FRONT) < 0.5  # It is at least 2.9 within the initial box.


@pytest.mark.parametrize("name", KRIGING)
def test_does_not_propose_again_what_is_pending(name):
    space = Space.from_bounds(BOX, 2)
    history, _ = batches(name, space, distances, 60)
    pending = np.arange(60) >= 50
    f = np.where(pending[:, None], np.nan, history.f)
    waiting = replace(history, f=f, evaluated=~pending, pending=pending)
    batch = create_algorithm(name, space, budget=100, seed=0).propose(waiting, 10)
    assert len(batch) == 10
    assert cdist(batch, history.x).min() >= 1e-4


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", [*KRIGING, "bin-msops", "nsga2"])
@pytest.mark.parametrize(
    ("variables", "objectives", "function"),
    [
        pytest.param(1, 2, lambda x: [x[0], -x[0]], id="one-variable"),
        pytest.param(2, 2, lambda x: [1.7e308 * (2 * x[0] - 1), 1e-300 * x[1]], id="extreme"),
        pytest.param(2, 2, lambda x: [x[0], 3], id="one-constant"),
        pytest.param(2, 2, lambda x: np.round(2 * x), id="steps"),
        pytest.param(3, 5, lambda x: np.sin(np.arange(1, 6) * x.sum()), id="five-objectives"),
    ],
)
def test_awkward_functions(name, variables, objectives, function):
    options = {"initial_points": 6, "generations": 4} if name in KRIGING else {}
    space = Space.from_bounds([(0, 1)] * variables, objectives)
    history, _ = batches(name, space, function, 30, **options)
    assert len(np.unique(history.x, axis=0)) == 30
    assert ((history.x >= 0) & (history.x <= 1)).all()


@pytest.mark.parametrize(
    ("name", "budget"), [("parego", 70), ("bin-msops", 500), ("nsga2", 500), ("mamalgam", 1000)]
)
def test_one_objective(name, budget):
    assert minimize(lambda x: distances(x)[0] ** 2, BOX, 1, budget, 0, name).f.min() < 2e-3


@pytest.mark.parametrize(
    ("name", "objectives"),
    [("k-rvea", 1), ("ab-saea", 1), ("moead-ego", 1), ("saea-me", 1), ("saea-me", 6)],
)
def test_an_unsuitable_number_of_objectives_is_refused_before_any_evaluation(name, objectives):
    with pytest.raises(OptionError, match=f"{name} .* objectives"):
        minimize(pytest.fail, BOX, objectives, 10, 0, name)
