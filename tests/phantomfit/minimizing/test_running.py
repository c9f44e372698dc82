"""Where `minimize` calls the function, and what ends a run."""

import os
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from phantomfit import Optimizer, OptionError, Real, minimize
from phantomfit.minimizing.stopping import converged
from tests.phantomfit.minimizing.test_minimize import BOUNDS, bowls


def test_workers_run_a_closure_elsewhere_and_one_that_dies_costs_one_point(tmp_path):
    def function(x):
        (tmp_path / str(os.getpid())).touch()
        if x[0] < -1.6:
            os._exit(1)
        return x @ x, (x - 1) @ (x - 1)

    with pytest.warns(UserWarning, match="count as infeasible"):
        result = minimize(function, BOUNDS, budget=20, workers=2)
    here = minimize(lambda x: None if x[0] < -1.6 else bowls(x), BOUNDS, budget=20)
    np.testing.assert_array_equal(result.f, here.f)
    processes = {int(it.name) for it in tmp_path.iterdir()}
    assert len(processes - {os.getpid()}) == len(processes) > 1
    assert not any(map(psutil.pid_exists, processes))


def test_an_executor_runs_a_batch_at_once_and_the_order_of_endings_does_not_matter():
    together = threading.Barrier(10, timeout=60)

    def function(x):
        time.sleep(together.wait() % 3 / 100)
        return bowls(x)

    with ThreadPoolExecutor(10) as executor:
        result = minimize(function, BOUNDS, budget=20, executor=executor)
        assert executor.submit(int).result() == 0
    np.testing.assert_array_equal(result.f, minimize(bowls, BOUNDS, budget=20).f)


def test_a_function_that_cannot_be_sent_to_workers_is_refused():
    lock = threading.Lock()
    with pytest.raises(OptionError, match="ThreadPoolExecutor"):
        minimize(lambda x: lock.locked(), BOUNDS, workers=2)


def test_a_callback_sees_each_batch_and_stops_the_run_only_with_true():
    sizes = []

    def callback(result):
        sizes.append(len(result.x))
        return len(result.x) == 12 or "a text"

    result = minimize(bowls, BOUNDS, algorithm="random", batch_size=4, callback=callback)
    assert (sizes, result.stopped) == ([4, 8, 12], "callback")


def test_an_error_in_a_callback_loses_no_evaluation():
    with pytest.raises(ZeroDivisionError) as caught:
        minimize(bowls, BOUNDS, callback=lambda result: 1 / 0)
    assert len(caught.value.result.x) == 10


def test_after_the_timeout_no_call_starts_and_the_one_under_way_is_kept(monkeypatch):
    calls = []
    monkeypatch.setattr(time, "monotonic", lambda: 60.0 * len(calls))
    result = minimize(lambda x: calls.append(x) or bowls(x), BOUNDS, timeout=150)
    assert (len(calls), len(result.x), result.stopped) == (3, 3, "time")


def test_a_run_stops_once_the_front_stands_still():
    result = minimize(bowls, BOUNDS, patience=20, tolerance=0.05)
    assert result.stopped == "converged"
    assert 30 < len(result.x) < 100
    assert result.front.f.min(axis=0).max() < 0.05


@pytest.mark.parametrize(
    ("last", "still"),
    [([0.5, 0.5], False), ([-0.1, 2], False), ([0.995, -0.005], True), ([np.nan] * 2, True)],
)
def test_what_moves_the_front(last, still):
    assert converged(np.array([[0, 1], [1, 0], [2, 2], last]), 2, 0.01) == still
    assert not converged(np.array([[np.nan] * 2, last]), 1, 0.01)


@pytest.mark.parametrize("answer", [None, np.nan, [np.inf, 1]])
@pytest.mark.parametrize(("budget", "calls"), [(1000, 50), (7, 7)])
def test_a_function_that_never_gives_numbers_stops_early(answer, budget, calls):
    with pytest.raises(OptionError, match=f"no finite numbers in {calls} calls") as caught:
        minimize(lambda x: answer, BOUNDS, budget=budget)
    assert len(caught.value.result.x) == calls


@pytest.mark.parametrize("shown", [True, False])
def test_the_progress_bar_counts_on_standard_error(capsys, shown):
    minimize(bowls, BOUNDS, budget=7, progress=shown)
    printed = capsys.readouterr()
    assert (printed.out, "7/7" in printed.err, bool(printed.err)) == ("", shown, shown)


@pytest.mark.parametrize(
    "arguments",
    [
        *({"workers": 0}, {"executor": 4}, {"batch_size": 0}, {"callback": 1}),
        *({"timeout": -1}, {"patience": 0}, {"tolerance": np.nan}, {"constraints": -1}),
    ],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(OptionError, match=next(iter(arguments))):
        minimize(bowls, BOUNDS, **arguments)


def test_ask_and_tell_gives_the_points_of_minimize():
    optimizer = Optimizer(BOUNDS, budget=25)
    while points := optimizer.ask():
        for point in points:
            optimizer.tell(point, bowls(point))
    np.testing.assert_array_equal(optimizer.result.x, minimize(bowls, BOUNDS, budget=25).x)


def test_points_may_be_told_late_out_of_order_or_unasked():
    optimizer = Optimizer({"a": Real(1e-3, 1, log=True), "b": (0, 1)}, budget=9)
    first, second = optimizer.ask(3), optimizer.ask(3)
    for point in (second[2], {"a": 0.5, "b": 0.5}, first[0]):
        optimizer.tell(point, [point["a"], point["b"]])
    optimizer.tell(first[1], None)
    for point, values, message in [(first[0], [1, 1], "already"), (first[2], [1], "1 values")]:
        with pytest.raises(OptionError, match=message):
            optimizer.tell(point, values)
    assert optimizer.pending == [first[2], *second[:2]]
    assert optimizer.result.feasible.tolist() == [True, True, True, False]
    assert len(optimizer.ask(10)) == 2


@pytest.mark.parametrize("rounded", [lambda x: x.round(6), lambda x: x.astype(np.float32)])
def test_a_point_that_was_rounded_on_its_way_counts_as_the_one_asked_for(rounded):
    optimizer = Optimizer(BOUNDS, budget=30)
    while points := optimizer.ask():
        for x in points:
            optimizer.tell(rounded(x), bowls(x))
    assert optimizer.pending == []
    np.testing.assert_array_equal(optimizer.result.x, minimize(bowls, BOUNDS, budget=30).x)


def test_a_point_of_ones_own_is_not_taken_for_a_pending_one():
    optimizer = Optimizer([(0, 1)] * 2)
    first, second = optimizer.ask(2)
    optimizer.tell(first + 1e-4, (0, 0))
    optimizer.tell(second.round(6), (1, 1))
    assert np.array_equal(optimizer.pending, [first])
    with pytest.raises(OptionError, match="told already"):
        optimizer.tell(second.round(6), (1, 1))


class TwoArguments(Exception):
    def __init__(self, code, cause):
        super().__init__(f"{code}: {cause}")


def exits_or_raises(x):
    if x[0] < -1:
        sys.exit(3)
    if x[0] > 1:
        raise TwoArguments(7, "diverged")
    return bowls(x)


@pytest.mark.parametrize("where", ["here", "workers", "executor"])
def test_an_exit_or_an_odd_exception_costs_one_point(where):
    pool = ProcessPoolExecutor(1)
    options = {"here": {}, "workers": {"workers": 2}, "executor": {"executor": pool}}
    with pool, pytest.warns(UserWarning, match="count as infeasible"):
        result = minimize(exits_or_raises, BOUNDS, budget=20, **options[where])
    assert np.array_equal(result.feasible, np.abs(result.x[:, 0]) <= 1)
    assert set(result.errors.values()) == {"SystemExit: 3", "TwoArguments: 7: diverged"}
