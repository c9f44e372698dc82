import moocore
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from phantomfit_optimizer.algorithm import Space
from phantomfit_optimizer.indicators import front_mask, igd
from phantomfit_optimizer.mamalgam import Mamalgam, Settings, clustering, gaussians, guideline_size
from phantomfit_optimizer.mamalgam.archive import Archive
from phantomfit_optimizer.mamalgam.dominance import deep_ranks, ranks
from phantomfit_optimizer.problems import get_problem


def solve(space, function, settings, evaluations):
    method = Mamalgam(space, settings, np.random.default_rng(0))
    search = method.search()
    x = next(search)
    while evaluations > 0:
        evaluations -= len(x)
        x = search.send(np.array([function(point) for point in x]))
    return method.archive


@pytest.mark.parametrize("objectives", [2, 3, 5])
def test_ranks_agree_with_moocore(objectives):
    f = np.random.default_rng(0).random((300, objectives))
    expected = moocore.pareto_rank(f)
    np.testing.assert_array_equal(ranks(f, 300), expected - expected.min())


@pytest.mark.parametrize("objectives", [1, 2, 3])
def test_both_ways_of_ranking_agree_on_ties(objectives):
    f = np.random.default_rng(0).random((300, objectives)).round(1)
    np.testing.assert_array_equal(deep_ranks(f), ranks(f, 300))


def test_ranks_are_exact_beyond_single_precision():
    f = np.array([[1 + 1e-12, 1e200], [1, 1e200], [np.inf, np.inf], [1 - 1e-12, 1e201]])
    assert ranks(f, 4).tolist() == [1, 0, 2, 0]


@pytest.mark.parametrize("objectives", [1, 2, 3, 4])
def test_a_roomy_archive_is_the_front_of_all_it_was_offered(objectives):
    f = np.random.default_rng(1).random((900, objectives)).round(2)
    archive = Archive(objectives, objectives, 500)
    for part in np.split(f, 9):
        archive.add(-part, part)
    assert sorted(map(tuple, archive.f)) == sorted(map(tuple, f[front_mask(f)]))
    np.testing.assert_array_equal(archive.x, -archive.f)


def test_a_full_archive_thins_evenly_and_keeps_its_ends():
    along = np.random.default_rng(2).random(5000) ** 3
    f = np.column_stack([along, 1 - along])
    archive = Archive(2, 2, 100)
    archive.add(f, f)
    assert 40 <= len(archive.f) <= 100
    np.testing.assert_array_equal(archive.f.min(axis=0), f.min(axis=0))
    assert np.diff(np.sort(archive.f[:, 0])).max() < 0.05


def test_scattered_selection_always_takes_the_farthest():
    points = np.random.default_rng(3).random((3, 90)).astype(np.float32)
    expected = [points[1].argmin()]
    while len(expected) < 12:
        expected.append(cdist(points.T, points.T[expected]).min(axis=1).argmax())
    assert clustering.scattered(points, 12, 1).tolist() == expected


@pytest.mark.parametrize("size", [5, 63, 64, 65, 200])
def test_scattered_selection_takes_equal_points_once_each_from_the_last(size):
    picked = clustering.scattered(np.zeros((2, size), np.float32), size + 9, 0)
    assert picked.tolist() == [0, *range(size - 1, 0, -1)]


@pytest.mark.parametrize("objectives", [1, 3, 4])
@pytest.mark.parametrize("size", [12, 64, 129])
def test_clusters_hold_the_points_nearest_to_them(size, objectives):
    # Eighths are exact in single precision, and tie often.
    points = np.random.default_rng(5).integers(8, size=(objectives, size)).astype(np.float32) / 8
    centres = np.ascontiguousarray(points[:, :9])
    nearest = cdist(points.T, centres.T).argmin(axis=1)
    np.testing.assert_array_equal(clustering.nearest_centre(points, centres), nearest)

    members, means = clustering.clusters(points, 6, 7, 0)
    np.testing.assert_array_equal(members[:objectives], points.argsort(stable=True)[:, :7])
    np.testing.assert_allclose(means, points[:, members].mean(axis=2), atol=1e-6)
    assert all(len(set(cluster)) == 7 for cluster in members)


def test_selection_takes_whole_ranks_then_the_ends_and_middle_of_the_next():
    along = np.linspace(0, 1, 9)
    f = np.vstack([[[5, 5]], np.column_stack([along, 1 - along]), [[-1, -2], [-2, -1]]])
    assert clustering.select(f, ranks(f, 12), 5, 0).tolist() == [10, 11, 1, 9, 5]
    assert sorted(clustering.select(f, ranks(f, 12), 99, 0)) == list(range(12))


@pytest.mark.parametrize(("size", "full"), [(40, True), (40, False), (4, True)])
def test_estimates_are_maximum_likelihood(size, full):
    rng = np.random.default_rng(4)
    x = rng.random((size, 5)) @ rng.random((5, 5))
    means, factors, _ = gaussians.estimate(x, np.arange(size)[None], full)
    expected = np.cov(x.T, bias=True)
    if not full or size <= 5:
        expected = np.diag(np.diag(expected))
    np.testing.assert_allclose(means[0], x.mean(axis=0))
    np.testing.assert_allclose(factors[0] @ factors[0].T, expected, atol=1e-12)


@pytest.mark.parametrize("full", [True, False])
def test_reaches_a_front_outside_the_initial_box(full):
    problem = get_problem("genmed-far", 5)
    settings = Settings(guideline_size(5, 4, full_covariance=full), 4, full)
    archive = solve(problem.space, problem.evaluate, settings, 12_000)
    assert igd(archive.f, problem.reference_front) < 0.01


def test_only_the_full_covariance_follows_a_slanted_valley():
    def valley(x):
        return [x.sum() ** 2 + 1e6 * np.sum(np.diff(x) ** 2)]

    space = Space.from_bounds([(-100, 100)] * 4, 1, [(5, 10)] * 4)
    full, univariate = (
        solve(space, valley, Settings(60, 1, covariance), 4000).f.min()
        for covariance in (True, False)
    )
    assert full < 1e-3 < 1 < univariate
