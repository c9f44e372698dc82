"""A result's table, file and picture."""

import json

import numpy as np
import pytest
from matplotlib.image import imread

from phantomfit import Categorical, Integer, OptionError, Real, Result, minimize
from phantomfit_common.errors import InputError

VARIABLES = {
    "rate": Real(1e-3, 1, log=True),
    "f1": Integer(0, 9),
    "shape": Categorical([np.sin, "flat", True]),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*count as infeasible")


def function(p):
    return p["rate"], 1 / p["f1"] - p["rate"], p["f1"] - 7


def run(budget, **arguments):
    options = {"initial_points": 10}
    return minimize(function, VARIABLES, 2, budget, options=options, constraints=1, **arguments)


@pytest.fixture(scope="module")
def result():
    return run(10)


def test_the_table_has_a_row_for_each_evaluation(result):
    rows = {row["f1"]: row for row in result.table()}
    assert sorted(rows) == list(range(10))
    assert list(rows[0]) == [*VARIABLES, "f1_", "f2", "c1", "feasible", "on_front", "error"]
    assert rows[0]["error"].startswith("ZeroDivisionError")
    assert (rows[9]["c1"], rows[9]["f1_"], rows[9]["feasible"]) == (2, rows[9]["rate"], False)
    assert {key for key, row in rows.items() if row["on_front"]} == set(result.front.x[:, 1])


def test_a_saved_result_is_exact_and_can_be_resumed(result, tmp_path):
    result.save(tmp_path / "run.json")
    json.loads((tmp_path / "run.json").read_text(encoding="utf-8"), parse_constant=pytest.fail)
    loaded = Result.load(str(tmp_path / "run.json"))
    np.testing.assert_array_equal(loaded.outputs, result.outputs)
    np.testing.assert_array_equal(loaded.f, result.f)
    assert (loaded.names, loaded.errors, loaded.stopped) == (result.names, result.errors, "budget")
    assert set(loaded.x[:, 2]) == {"sin", "flat", True}
    assert run(15, resume=loaded).x.tolist() == run(15, resume=result).x.tolist()


def test_a_result_of_another_problem_is_not_resumed(result):
    renamed = dict(zip("abc", VARIABLES.values(), strict=True))
    with pytest.raises(OptionError, match="has the variables rate, f1, shape"):
        minimize(function, renamed, constraints=1, resume=result)
    with pytest.raises(OptionError, match="other constraints"):
        minimize(function, VARIABLES, resume=result)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-20], "is damaged"),
        (lambda text: "[1]", "is damaged"),
        (lambda text: text.replace('"objectives": 2', '"objectives": 3'), "is damaged"),
        (lambda text: text.replace('_result": 1', '_result": 2'), "upgrade phantomfit"),
    ],
)
def test_a_file_that_is_no_whole_result_is_refused(result, tmp_path, change, message):
    result.save(path := tmp_path / "run.json")
    path.write_text(change(path.read_text(encoding="utf-8")))
    with pytest.raises(InputError, match=message):
        Result.load(path)


@pytest.mark.parametrize("objectives", [1, 2, 3])
def test_the_picture_shows_the_front(tmp_path, objectives):
    result = minimize(lambda x: x[:objectives], [(0, 1)] * 3, objectives, 30, algorithm="random")
    lines = result.plot(tmp_path / "front.png").axes[0].lines
    assert imread(tmp_path / "front.png").std() > 0.05
    if objectives == 1:
        assert lines[-1].get_ydata()[-1] == result.f.min()
    elif objectives == 2:
        np.testing.assert_array_equal(lines[-1].get_xydata(), result.front.f)
    else:
        assert len(lines) == len(result.front)


def test_a_picture_needs_a_known_ending(result, tmp_path):
    with pytest.raises(OptionError, match=r"\.png"):
        result.plot(tmp_path / "front")
