"""What every algorithm promises. A new module in optimizer/algorithms is tested here by itself."""

import json

import numpy as np
import pytest

from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import History, Space
from phantomfit_optimizer.registry import algorithm_names, create_algorithm, resolve_options

BUDGET = 63
SPACE = Space.from_bounds([(0, 1), (-300, 100), (2, 2.5)], 2)
VARIANTS = [pytest.param(name, {}, id=name) for name in algorithm_names()]
VARIANTS.append(
    pytest.param("idw-saea", {"preset": "published", "surrogate_evaluations": 3000}, id="published")
)
every_algorithm = pytest.mark.parametrize(("name", "options"), VARIANTS)


def fragile(x):
    """Infeasible in a third of the box."""
    u = SPACE.to_unit(x)
    return [np.nan] * 2 if u[1] + u[2] > 1.2 else [u[0] + u[1] ** 2, 1 - u[0] + (u[2] - 0.3) ** 2]


def history_of(x, f, pending=0):
    f = np.array(f, dtype=float).reshape(-1, 2)
    waiting = np.arange(len(f)) >= len(f) - pending
    f[waiting] = np.nan
    arrays = np.array(x, dtype=float).reshape(-1, 3), f, np.isfinite(f).all(axis=1), waiting
    for array in arrays:
        array.flags.writeable = False
    return History(*arrays)


def checked(algorithm, space, history, count):
    batch = algorithm.propose(history, count)
    assert batch.shape[1:] == (3,)
    assert (0 if history.pending.any() else 1) <= len(batch) <= count
    assert ((batch >= space.lower) & (batch <= space.upper)).all()
    assert len(np.unique(np.vstack([history.x, batch]), axis=0)) == len(history) + len(batch)
    return batch


def run(name, options, function=fragile, *, space=SPACE, budget=BUDGET, seed=1, start=()):
    """The points and their objectives, and the row at which each batch began."""
    algorithm = create_algorithm(name, space, budget=budget, seed=seed, options=options)
    x, f, starts = list(start), [function(point) for point in start], []
    while len(x) < budget:
        starts.append(len(x))
        batch = checked(algorithm, space, history_of(x, f), min(10, budget - len(x)))
        x.extend(batch)
        f.extend(map(function, batch))
    return np.array(x), np.array(f), starts


@every_algorithm
def test_resumes_from_its_rows_alone_and_extends(name, options):
    x, f, starts = run(name, options)
    assert len(x) == BUDGET
    assert np.isnan(f).any()
    # Going back in time also shows that what the algorithm has cached does no harm.
    resumed = create_algorithm(name, SPACE, budget=BUDGET, seed=1, options=options)
    ends = [*starts[1:], BUDGET]
    for batch in (-1, -2, 0):
        start, end = starts[batch], ends[batch]
        again = resumed.propose(history_of(x[:start], f[:start]), min(10, BUDGET - start))
        np.testing.assert_array_equal(again, x[start:end])
    assert len(run(name, options, budget=BUDGET + 10, start=x)[0]) == BUDGET + 10


@every_algorithm
def test_seeds_differ(name, options):
    first, second = (run(name, options, budget=12, seed=seed)[0] for seed in (1, 2))
    assert not np.array_equal(first, second)


@every_algorithm
def test_proposes_beside_pending_and_foreign_points(name, options):
    algorithm = create_algorithm(name, SPACE, budget=BUDGET, seed=1, options=options)
    x, pending = [SPACE.lower, SPACE.upper, (SPACE.lower + SPACE.upper) / 2], 0
    while len(x) < 50:
        history = history_of(x, [fragile(point) for point in x], pending)
        batch = checked(algorithm, SPACE, history, 7)
        x.extend(batch)
        pending = len(batch)


@every_algorithm
@pytest.mark.parametrize("value", [np.nan, 1.0], ids=["all-infeasible", "flat"])
def test_survives_a_function_that_teaches_nothing(name, options, value):
    assert len(run(name, options, lambda x: [value, value], budget=50)[0]) == 50


@every_algorithm
def test_starts_in_the_initial_box_of_huge_bounds(name, options):
    space = Space.from_bounds([(-1e10, 1e10)] * 3, 2, [(5, 10)] * 3)
    x, _, _ = run(name, options, lambda x: [x @ x, (x - 1) @ (x - 1)], space=space, budget=50)
    assert ((x[0] >= 5) & (x[0] <= 10)).all()
    assert np.median(np.abs(x)) < 100


@every_algorithm
def test_options_are_checked_and_survive_json(name, options):
    resolved = resolve_options(name, options)
    assert resolve_options(name, json.loads(json.dumps(resolved))) == resolved
    with pytest.raises(OptionError, match="no option 'nonsense'"):
        resolve_options(name, {"nonsense": 1})
