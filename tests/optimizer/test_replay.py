import numpy as np
import pytest

from phantomfit_optimizer.algorithm import History, Space
from phantomfit_optimizer.growing_history import Record
from phantomfit_optimizer.replay import Replay

SPACE = Space.from_bounds([(0, 1)] * 2, 2)


def climber(rng):
    """Each generation repeats its parent, leaves the bounds and depends on every answer."""
    parent = rng.random(2)
    while True:
        x = np.vstack([parent, parent, parent + rng.normal(0, 0.5, (12, 2))])
        f = yield x
        parent = x[f.sum(axis=1).argmin()].clip(0, 1)


def drive(algorithm, record, budget, count=10):
    while len(record) < budget:
        for x in algorithm.propose(record.history, min(count, budget - len(record))):
            record.append(x, [np.nan] * 2 if x[0] > 0.8 else (x - 0.6) ** 2)
    return record.history.x


def test_points_do_not_depend_on_resumes_or_on_the_size_of_batches():
    whole = drive(Replay(SPACE, 0, climber), Record(SPACE), 100)
    record = Record(SPACE)
    for budget in (7, 31, 100):
        pieces = drive(Replay(SPACE, 0, climber), record, budget, count=3)
    np.testing.assert_array_equal(pieces, whole)
    assert len(np.unique(whole, axis=0)) == 100


def test_the_live_generator_is_kept():
    starts = []
    drive(Replay(SPACE, 0, lambda rng: starts.append(1) or climber(rng)), Record(SPACE), 2500)
    assert len(starts) == 1


def test_waits_for_pending_points_and_notices_a_rewritten_history():
    algorithm = Replay(SPACE, 0, climber)
    x = algorithm.propose(Record(SPACE).history, 100)
    none = np.zeros(len(x), bool)
    assert len(algorithm.propose(History(x, x * np.nan, none, ~none), 10)) == 0
    history = History(x, x.copy(), ~none, none)
    first = algorithm.propose(history, 10)
    history.f[:] *= -1
    second = algorithm.propose(history, 10)
    assert not np.array_equal(first, second)
    np.testing.assert_array_equal(second, Replay(SPACE, 0, climber).propose(history, 10))


def ends(rng):
    yield rng.random((3, 2))


def stalls(rng):
    while True:
        yield np.zeros((2, 2))


def overflows(rng):
    yield np.full((1, 2), np.nan)


@pytest.mark.parametrize("search", [ends, stalls, overflows])
def test_an_exhausted_search_still_fills_the_budget(search):
    x = drive(Replay(SPACE, 0, search), Record(SPACE), 8)
    assert np.isfinite(x).all()
    assert len(np.unique(x, axis=0)) == 8
