import csv
import json

import numpy as np
import pytest

from phantomfit.benchmarking import report, runner, statistics
from phantomfit.benchmarking.plan import Run, load_problem, parse, plan
from phantomfit_anatomy.synthetic import write_synthetic_case
from phantomfit_common.errors import OptionError

BLIND = "idw-saea:initial_points=1000"


def test_command_compares_in_parallel_and_reuses_its_runs(cli, tmp_path):
    arguments = ["benchmark", "-a", "idw-saea", "-a", BLIND, "-p", "zdt1:variables=4"]
    arguments += ["--seeds", 5, "--budget", 40, "--workers", 2, "--out", tmp_path]
    done = cli(*arguments, "--json")
    assert done.returncode == 0, done.stderr
    answer = json.loads(done.stdout)
    guided, blind = answer["results"]
    assert guided["igd_decile_1"] < guided["igd_median"] < guided["igd_decile_9"]
    assert guided["igd_decile_9"] < blind["igd_decile_1"]
    # Five wins in five has an exact two-sided p of 2/252, and there are two tests.
    for test in answer["tests"]:
        assert (test["better"], test["significant"]) == ("idw-saea", True)
        assert test["corrected_p"] == pytest.approx(4 / 252)
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text(encoding="utf-8").splitlines()))
    assert float(rows[0]["igd_median"]) == guided["igd_median"]
    assert (tmp_path / "zdt1-variables-4.png").read_bytes().startswith(b"\x89PNG")

    written = {path: path.stat().st_mtime_ns for path in (tmp_path / "runs").iterdir()}
    assert len(written) == 10
    assert f"{guided['igd_median']:.3g}" in cli(*arguments, "--no-figures").stdout
    assert written == {path: path.stat().st_mtime_ns for path in (tmp_path / "runs").iterdir()}


@pytest.mark.parametrize("damaged", [False, True])
def test_an_unfinished_or_damaged_run_ends_as_an_unbroken_one(tmp_path, damaged):
    run = Run("idw-saea", "zdt1-crashing:variables=3", 40, 0)
    whole = runner.carry_out([run], tmp_path)[run]
    path = tmp_path / run.file_name
    runner.save(path, runner.Outcome(whole.x[:20], whole.f[:20], 1000.0))
    if damaged:
        path.write_bytes(path.read_bytes()[:100])
    again = runner.carry_out([run], tmp_path)[run]
    np.testing.assert_array_equal(again.x, whole.x)
    assert (again.seconds > 1000) != damaged


def test_runs_are_told_apart_by_meaning_and_not_by_spelling():
    algorithms = ["idw-saea", "IDW-SAEA: preset=default", "idw-saea:preset=published"]
    problems = ["zdt1", "zdt1:variables=10", "zdt1:variables=3"]
    assert len(plan(algorithms, problems, seeds=3, budget=10)) == 2 * 2 * 3
    assert parse("a:b=[1,2],c=S1,d=true") == ("a", {"b": [1, 2], "c": "S1", "d": True})


@pytest.mark.parametrize(
    ("algorithm", "problem", "message"),
    [
        ("idw", "zdt1", "unknown algorithm"),
        ("idw-saea:published", "zdt1", "key=value"),
        ("idw-saea:selection=S3", "zdt1", "only to preset=published"),
        ("optuna-tpe:a=1", "zdt1", "no options"),
        ("idw-saea", "zdt5", "unknown problem"),
        ("idw-saea", "zdt1:size=3", "not size"),
        ("idw-saea", "zdt1:variables=ten", "whole number"),
    ],
)
def test_mistakes_are_found_before_any_run(algorithm, problem, message):
    with pytest.raises(OptionError, match=message):
        plan([algorithm], [problem], seeds=1, budget=10)


def test_runs_with_nothing_feasible_are_reported(tmp_path):
    nothing = runner.Outcome(np.zeros((3, 10)), np.full((3, 2), np.nan), 0.0)
    something = runner.Outcome(np.zeros((3, 10)), np.ones((3, 2)), 0.0)
    groups = {"zdt1": {"a": [nothing] * 2, "b": [nothing, something]}}
    answer = json.loads(report.as_json(*statistics.analyse(groups)))
    assert answer["results"][0]["igd_median"] is None
    assert not any(test["significant"] for test in answer["tests"])
    report.write_figures(tmp_path, groups)
    assert (tmp_path / "zdt1.png").exists()


@pytest.mark.parametrize("peer", ["optuna-tpe", "optuna-nsga2"])
def test_peers_start_from_the_same_points(tmp_path, peer):
    pytest.importorskip("optuna")
    runs = plan([peer, "idw-saea:initial_points=21"], ["zdt1:variables=2"], seeds=1, budget=35)
    theirs, ours = runner.carry_out(runs, tmp_path).values()
    np.testing.assert_array_equal(theirs.x[:21], ours.x[:21])
    assert len(theirs.x) == 35


def test_qlognehvi_improves_on_its_design(tmp_path):
    pytest.importorskip("botorch")
    (run,) = runner.carry_out(
        plan(["qlognehvi"], ["zdt1:variables=2"], seeds=1, budget=12), tmp_path
    ).values()
    assert run.x[10:, 1].max() < 0.01 < run.x[:10, 1].min()


def test_coco_problems_are_scaled_to_their_ideal_and_nadir(tmp_path):
    pytest.importorskip("cocoex")
    (run,) = runner.carry_out(
        plan(["idw-saea"], ["bbob-biobj-f1"], seeds=1, budget=40), tmp_path
    ).values()
    assert np.sqrt(run.f).sum(axis=1).min() == pytest.approx(1, abs=1e-3)


def test_a_case_is_a_problem(tmp_path):
    problem = load_problem(str(write_synthetic_case(tmp_path, tets=800)))
    f = problem.evaluate(np.array([3, 0, 0, 0, 15, 15, 15, 15, 1, 150.0]))
    assert ((f > 0) & (f < 0.6)).all()
