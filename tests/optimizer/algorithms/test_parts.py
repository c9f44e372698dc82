"""The methods' building blocks, against values worked out by hand or by sampling."""

import numpy as np
import pytest

from phantomfit_optimizer.algorithm import Space
from phantomfit_optimizer.algorithms import ab_saea, bin_msops, moead_ego, parego, saea_me
from phantomfit_optimizer.algorithms._rvea import ReferenceVectors
from phantomfit_optimizer.growing_history import Record
from phantomfit_optimizer.operators import variation
from phantomfit_optimizer.operators.survival import best_first
from phantomfit_optimizer.operators.weights import across_clusters, simplex_lattice
from phantomfit_optimizer.problems import get_problem


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_crossover_spreads_children_as_its_distribution_says(rng):
    child = variation.crossover(np.full((20_000, 4), -1.0), np.ones((20_000, 4)), rng)
    crossed = child[child != -1]
    assert crossed.size / child.size == pytest.approx(0.5, abs=0.01)
    assert (crossed > 0).mean() == pytest.approx(0.5, abs=0.01)
    assert (np.abs(crossed) < 0.95).mean() == pytest.approx(0.95**21 / 2, abs=0.01)
    assert (np.abs(crossed) > 1.05).mean() == pytest.approx(1.05**-21 / 2, abs=0.01)


def test_mutation_moves_one_variable_by_a_small_step(rng):
    steps = variation.mutate(np.zeros((20_000, 4)), rng)
    steps = steps[steps != 0]
    assert len(steps) == pytest.approx(20_000, rel=0.03)
    assert (steps.mean(), np.abs(steps).mean()) == pytest.approx((0, 1 / 22), abs=0.002)


def test_survival_is_by_rank_then_by_room():
    f = np.array([[5, 5], [np.inf, np.inf], [1, 9], [0, 10], [4, 4], [10, 0], [6, 6]], dtype=float)
    assert best_first(f).tolist() == [3, 5, 4, 2, 0, 6, 1]


@pytest.mark.parametrize(("objectives", "most", "size"), [(2, 100, 100), (3, 100, 91), (9, 4, 9)])
def test_lattices(objectives, most, size):
    lattice = simplex_lattice(objectives, most)
    assert np.unique(lattice, axis=0).shape == (size, objectives)
    np.testing.assert_allclose(lattice.sum(axis=1), 1)
    assert lattice.min() == 0


def test_each_cluster_gives_its_best_before_any_gives_another(rng):
    vectors = np.array([[0.0], [0.1], [0.2], [9.0], [9.1]])
    assert across_clusters(vectors, np.array([2, 1, 3, 8, 7.0]), 2, rng).tolist() == [1, 4, 0, 3, 2]


def test_the_angle_penalty_grows_with_progress():
    vectors = ReferenceVectors(3, np.ones(2))
    f = 5 + np.array([[0, 2], [3, 0], [np.cos(np.pi / 6), np.sin(np.pi / 6)]])
    for progress, expected in [(0, 1), (0.5, 1 + 1 / 6), (1, 1 + 2 / 3)]:
        nearest, distances = vectors.penalized_distances(f, progress)
        assert nearest.tolist() == [0, 2, 1]
        np.testing.assert_allclose(distances, [2, 3, expected], atol=1e-6)


def test_ab_saea_moves_from_the_prediction_to_its_variance():
    mean, deviation = np.array([[2.0], [6.0]]), np.array([[4.0], [2.0]])
    scores = [ab_saea.acquisition(mean, deviation, progress)[:, 0] for progress in (0, 0.5, 1)]
    np.testing.assert_allclose(scores, [[0, 1], [0.5, 0.625], [1, 0.25]], atol=1e-12)


@pytest.mark.parametrize(("objectives", "tolerance"), [(2, 0.004), (3, 0.03)])
def test_the_maximum_of_normals_matches_sampling(rng, objectives, tolerance):
    """Clark's formula is exact for two, and an approximation for more."""
    mean, deviation = np.array([[1, 1.4, 0.8], [0.9, 0.3, 0.5]])[:, :objectives]
    largest = rng.normal(mean, deviation, (200_000, objectives)).max(axis=1)
    found = moead_ego.normal_maximum(mean, deviation)
    assert found == pytest.approx((largest.mean(), largest.std()), abs=tolerance)


def test_parego_uses_the_published_weights_and_cost():
    assert [len(parego.weight_vectors(objectives)) for objectives in (1, 2, 3)] == [1, 11, 15]
    assert parego.scalar_cost(np.array([[1, 0.5]]), np.array([0.2, 0.8])) == pytest.approx(0.43)


@pytest.mark.parametrize("crashed", [None, 2])
def test_probes_find_which_variables_matter(crashed):
    problem = get_problem("zdt1", 3)
    record = Record(problem.space)
    for row, point in enumerate(saea_me.probes(problem.space)):
        record.append(point, [np.nan] * 2 if row == crashed else problem.evaluate(point))
    found = saea_me.relevant_variables(problem.space, record.history)
    assert found.tolist() == [[True, crashed == 2, False], [True, True, True]]


def test_a_variable_that_the_probes_miss_is_taken_back(rng):
    x, unseen = rng.random((2, 50, 3))
    relevant = np.array([True, False, False])

    def bowl(x):
        return x[:, 0] + 4 * (x[:, 1] - 0.5) ** 2

    assert (
        np.abs(saea_me.reduced_model(x, bowl(x), relevant).mean(unseen) - bowl(unseen)).max() < 0.1
    )
    reduced = saea_me.reduced_model(x, x[:, 0], relevant)
    np.testing.assert_array_equal(reduced.mean(unseen), reduced.mean(unseen * relevant))


def test_subset_selection_prefers_what_both_rankings_want():
    mean = np.array([[0, 10], [2, 3], [4, 2.9], [10, 0]])
    deviation = np.array([[0, 0], [0, 0], [1.1, 0.1], [0, 0]])
    assert saea_me.subset_order(mean, 0 * deviation)[0] == 1
    # Row 2's lower bound dominates row 1's, which leaves the last row high in both rankings.
    assert saea_me.subset_order(mean, deviation)[0] == 3


def test_cells_tile_the_cube_and_hold_no_point_inside(rng):
    cells, points = bin_msops.Cells(3), rng.random((100, 3))
    for point in [*points, np.zeros(3), np.full(3, 7.0)]:
        cells.split(point)
    volumes = (cells.upper - cells.lower).prod(axis=1)
    assert (len(volumes), volumes.sum()) == (101, pytest.approx(1))
    assert not ((cells.lower < points[:, None]) & (points[:, None] < cells.upper)).all(2).any()
    assert cells.largest() == volumes.argmax()


def test_cells_are_cut_into_cubes_and_found_by_reach():
    cells = bin_msops.Cells(2)
    cells.split(np.array([0.4, 0.1]))
    cells.split(np.array([0.2, 0.45]))
    assert cells.upper.tolist() == [[0.4, 0.45], [1, 1], [0.4, 1]]
    nears = np.array([[0.1, 0.1], [0.1, 0.44], [0.39, 0.1]])
    assert [cells.largest(near) for near in nears] == [0, 2, 1]


def test_msops_ranks_first_what_wins_most_targets():
    f = np.array([[0.5, 0.5], [0, 1], [0.2, 0.2], [1, 0], [1, 1]])
    order = bin_msops.msops_order(f).tolist()
    assert (order[0], set(order[1:3]), order[3:]) == (2, {1, 3}, [0, 4])


def test_probes_stay_in_the_initial_box():
    space = Space.from_bounds([(-1e10, 1e10)] * 2, 2, [(5, 10), (0, 1)])
    assert saea_me.probes(space).tolist() == [[5, 0], [10, 0], [5, 1]]
