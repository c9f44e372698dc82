"""The default preset: whole runs on problems that it was not tuned on."""

from typing import get_args

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from phantomfit import minimize
from phantomfit_optimizer.algorithm import History, Space
from phantomfit_optimizer.algorithms.idw_saea import Part
from phantomfit_optimizer.indicators import igd
from phantomfit_optimizer.problems import get_problem
from phantomfit_optimizer.registry import create_algorithm
from phantomfit_optimizer.surrogates.objective_models import fit_surrogate

pytestmark = pytest.mark.filterwarnings("error")
BOX = [(0, 1)] * 4
BOWLS_FRONT = 0.36 * np.column_stack([np.linspace(0, 1, 200) ** 2, np.linspace(1, 0, 200) ** 2])


def bowls(x):
    return np.array([np.sum((x - 0.3) ** 2), np.sum((x - 0.6) ** 2)])


def history_of(x, f):
    return History(x, f, np.isfinite(f).all(axis=1), np.zeros(len(x), bool))


def test_a_surrogate_of_a_whole_run_is_accurate_along_the_front():
    result = minimize(bowls, BOX, budget=60)
    predict = fit_surrogate(Space.from_bounds(BOX, 2), history_of(result.x, result.f))
    line = np.linspace([0.3] * 4, [0.6] * 4, 20)
    np.testing.assert_allclose(predict(line), [bowls(x) for x in line], atol=1e-4)


@pytest.mark.parametrize(
    ("scale", "offset"), [([1, 1], 0), ([1e-9, 1e9], 0), ([1e-200, 1e200], 0), ([1, 1], 1e6)]
)
def test_the_units_of_the_objectives_do_not_matter(scale, offset):
    result = minimize(lambda x: bowls(x) * scale + offset, BOX, budget=80)
    assert igd((result.f - offset) / scale, BOWLS_FRONT) < 0.008


@pytest.mark.parametrize("penalty", [np.nan, 1e30])
def test_crashes_and_penalty_scores_are_avoided(penalty):
    result = minimize(lambda x: [penalty] * 2 if x[0] > x[1] + 0.05 else bowls(x), BOX, budget=120)
    assert igd(result.f, BOWLS_FRONT) < 0.008
    assert (result.f[40:, 0] < 1e9).mean() > 0.75


def test_finds_both_basins_in_a_plateau():
    result = minimize(lambda x: np.minimum(bowls(x), 0.12), BOX, budget=200)
    assert result.front.f.min(axis=0).max() < 1e-3


@pytest.mark.parametrize(
    ("name", "variables", "objectives", "budget", "most"),
    [
        ("zdt1", 10, 2, 50, 0.06),
        ("zdt3", 10, 2, 150, 0.03),
        ("zdt2", 50, 2, 150, 0.05),
        ("genmed-far", 10, 2, 150, 0.03),
        ("dtlz2", 6, 4, 120, 0.2),
    ],
)
def test_quality(name, variables, objectives, budget, most):
    problem = get_problem(name, variables, objectives)
    space = problem.space
    bounds = np.column_stack([space.lower, space.upper])
    start = np.column_stack([space.initial_lower, space.initial_upper])
    result = minimize(problem.evaluate, bounds, objectives, budget, initial_bounds=start)
    assert igd(result.f, problem.reference_front) < most


@pytest.mark.parametrize("part", get_args(Part))
def test_every_part_can_be_left_out(part):
    x = np.random.default_rng(0).random((400, 4))
    f = np.array([[np.nan] * 2 if it[0] > 0.6 else bowls(it) ** 0.5 for it in x])
    f[3] = -50

    def batches(options):
        space = Space.from_bounds(BOX, 2)
        algorithm = create_algorithm("idw-saea", space, budget=999, seed=0, options=options)
        return [algorithm.propose(history_of(x[:size], f[:size]), 10) for size in (30, 400)]

    assert np.array_equal(batches({}), batches({"without": part})) == (part == "distance-weights")


def test_one_variable_and_one_objective_converge_without_repeats():
    result = minimize(lambda x: abs(x[0] - 0.3), [(0, 1)], objectives=1, budget=300)
    assert result.front.f[0, 0] < 1e-6
    assert len(np.unique(result.x)) == 300


def test_a_batch_keeps_away_from_pending_points():
    def propose(history, seed):
        space = Space.from_bounds(BOX, 2)
        return create_algorithm("idw-saea", space, budget=99, seed=seed).propose(history, 10)

    def nearest_gaps(seed):
        done = minimize(bowls, BOX, budget=30, seed=seed)
        waiting = propose(history_of(done.x, done.f), seed)
        pending = np.arange(40) >= 30
        f = np.vstack([done.f, np.full((10, 2), np.nan)])
        aware = History(np.vstack([done.x, waiting]), f, ~pending, pending)
        histories = aware, history_of(done.x, done.f)
        return [cdist(propose(history, seed + 100), waiting).min() for history in histories]

    # How near an unaware batch comes is luck, and varies tenfold from seed to seed.
    gaps = np.median([nearest_gaps(seed) for seed in range(9)], axis=0)
    assert gaps[0] > 5 * gaps[1]


@pytest.mark.parametrize("count", [1, 23])
@pytest.mark.parametrize("kind", ["one-feasible", "repeated", "outside", "outlier", "huge"])
def test_odd_histories_still_give_a_full_batch(kind, count):
    x = np.random.default_rng(0).random((30, 4))
    f = np.array([bowls(point) for point in x])
    if kind == "one-feasible":
        f[1:] = np.nan
    elif kind == "repeated":
        x[:] = x[0]
    elif kind == "outside":
        x[:10] *= 1e9
    elif kind == "outlier":
        f[3, 0], f[4, 1] = 1e308, -1e308
    else:
        f = (f - 0.5) * 1e308
    algorithm = create_algorithm("idw-saea", Space.from_bounds(BOX, 2), budget=99, seed=0)
    batch = algorithm.propose(history_of(x, f), count)
    assert len(np.unique(batch, axis=0)) == count
    assert ((batch >= 0) & (batch <= 1)).all()
