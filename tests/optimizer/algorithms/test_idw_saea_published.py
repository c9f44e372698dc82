import numpy as np
import pytest
from scipy.spatial.distance import cdist

from phantomfit import minimize
from phantomfit_optimizer.algorithms.idw_saea.interpolation import Interpolation
from phantomfit_optimizer.algorithms.idw_saea.published import rank_band, selectable
from phantomfit_optimizer.indicators import igd
from phantomfit_optimizer.problems import get_problem


def interpolation(x, f, pending, neighbours):
    return Interpolation(x, f, pending, neighbours=neighbours, origin=x.mean(axis=0), extent=1.0)


@pytest.mark.parametrize(
    ("samples", "variables", "neighbours"), [(3, 1, 5), (64, 10, 1), (333, 23, 5), (200, 4, 150)]
)
def test_surrogate_equals_the_equations(samples, variables, neighbours):
    rng = np.random.default_rng(0)
    x, pending, points = (rng.random((n, variables)) for n in (samples, 7, 50))
    f = rng.random((samples, 2))
    squares = cdist(points, x, "sqeuclidean")
    weights = np.exp(-squares) / squares * (squares.argsort().argsort() < neighbours)
    exploration = (cdist(points, np.vstack([x, pending])) ** -4).sum(axis=1)
    expected = np.column_stack([weights @ f / weights.sum(axis=1)[:, None], exploration])
    np.testing.assert_allclose(
        interpolation(x, f, pending, neighbours)(points), expected, rtol=1e-3
    )


def test_surrogate_is_exact_on_a_sample_and_finite_far_away():
    rng = np.random.default_rng(1)
    x, f = rng.random((30, 3)), rng.random((30, 2))
    surrogate = interpolation(x, f, x[:0], 5)
    np.testing.assert_allclose(surrogate(x)[:, :2], f, rtol=1e-9)
    assert np.isfinite(surrogate(np.vstack([x, x * 50, x * 1e10, x * 1e90]))).all()


@pytest.mark.parametrize(
    ("ranks", "selection", "band"),
    [
        (50, "S1", (1, 1)),
        (100, "S1", (1, 30)),
        (600, "S1", (390, 570)),
        (37, "S2", (0, 5.55)),
        (37, "S3", (0, 37)),
    ],
)
def test_rank_bands(ranks, selection, band):
    assert rank_band(ranks, 1000, selection) == pytest.approx(band)


def test_a_thin_band_widens_to_hold_a_batch_of_new_points():
    rank = np.repeat([0, 1, 2, 3, 4], [5, 3, 8, 100, 100])
    assert selectable(rank, rank > 0, "S1", 10).tolist() == list(range(5, 16))


def test_beats_random_search_by_far():
    problem = get_problem("zdt1")
    options = {"preset": "published", "surrogate_evaluations": 10_000}
    result = minimize(problem.evaluate, [(0, 1)] * 10, budget=400, options=options)
    random = np.array([problem.evaluate(x) for x in np.random.default_rng(0).random((400, 10))])
    assert igd(result.f, problem.reference_front) < igd(random, problem.reference_front) / 8
    slices = np.sort((result.x[:109] * 109).astype(int), axis=0)
    assert (slices == np.arange(109)[:, None]).all()
