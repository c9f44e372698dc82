"""`fit` as a user runs it, on a coarse synthetic case."""

import csv
import json
import os
import shutil
import signal
import sqlite3
from contextlib import closing, suppress

import pytest

from phantomfit_anatomy.synthetic import write_synthetic_case
from phantomfit_phantom.model.parameters import ALL_PARAMETERS
from tests.services import alive, wait_for

# Moderate loads, so that most trials complete, and quickly; and few starting points, so that a
# resumed run must propose from stored results.
GENTLE = [
    "--no-refine",
    *("--option", "initial_points=6"),
    *("--narrow", "vagina_elasticity=2:6", "--narrow", "bladder_filling=100:200"),
    *(text for axis in ("lr", "ap", "si") for text in ("--fix", f"force_{axis}=0")),
    *(text for n in "1234" for text in ("--narrow", f"padding_{n}=5:20")),
]
BUDGET = 24


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return write_synthetic_case(tmp_path_factory.mktemp("pelvis"), tets=1500)


@pytest.fixture(scope="module")
def unbroken(cli, case, tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    run = cli("fit", case, "--budget", BUDGET, "--workers", 1, "--out", out, "--json", *GENTLE)
    assert run.returncode == 0, run.stderr
    return out, json.loads(run.stdout)


def rows(folder, name="trials.csv"):
    with (folder / name).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def trials(folder):
    timing = {"seconds", "attempts", "worker", "started", "ended"}
    return [{key: row[key] for key in row.keys() - timing} for row in rows(folder)]


def progress(folder):
    """Trials ended and running."""
    address = f"file:{folder / 'phantomfit.db'}?mode=ro"
    with suppress(sqlite3.OperationalError), closing(sqlite3.connect(address, uri=True)) as db:
        return db.execute("SELECT completed + infeasible, running FROM studies").fetchone()


def wait_until_simulating(folder, after):
    def simulating():
        ended, running = progress(folder) or (0, 0)
        return ended >= after and running

    wait_for(simulating, "a running trial", 400)


def test_the_front_is_reported_as_json_csv_and_a_picture(unbroken):
    out, summary = unbroken
    assert summary["evaluations"] == len(rows(out)) == BUDGET
    listed = [row for row in rows(out) if row["on_front"] == "1"]
    assert sorted(rows(out, "front.csv"), key=lambda row: int(row["trial"])) == listed
    assert len(listed) == len(summary["front"]) > 0
    for entry in summary["front"]:
        row = rows(out)[entry["trial"]]
        assert entry["parameters"] == {name: float(row[name]) for name in entry["parameters"]}
        assert entry["dice"] == {it: float(row[f"dice_{it}"]) for it in summary["initial_dice"]}
        assert len(entry["parameters"]) == len(ALL_PARAMETERS)
    best = max(sum(entry["dice"].values()) for entry in summary["front"])
    assert best > sum(summary["initial_dice"].values())
    assert (out / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert "<title>" in (out / "report.html").read_text(encoding="utf-8")


def test_ctrl_c_and_kill_leave_the_trials_of_an_unbroken_run(
    cli, background, case, unbroken, tmp_path
):
    out = tmp_path / "out"
    command = ["fit", case, "--budget", BUDGET, "--workers", 2, "--out", out, *GENTLE]
    # If a run waited for the leases of the one that was killed, this test would time out.
    env = {"PHANTOMFIT_LEASE_SECONDS": "86400"}
    # On Windows, only a console can send Ctrl-C. None stands for a kill.
    ends = [(None, 1, 11)] if os.name == "nt" else [(signal.SIGINT, 130, 2), (None, -9, 11)]
    for number, status, after in ends:
        run = background(*command, env=env)
        wait_until_simulating(out, after)
        children = run.descendants()
        assert children
        assert run.end(number) == status
        wait_for(lambda children=children: not alive(children), "the simulators to end")
        assert "Traceback" not in run.log
        assert progress(out)[0] < BUDGET
        if number == signal.SIGINT:
            assert progress(out)[1] == 0
            assert "the same command resumes" in run.log
    last = cli(*command, env=env)
    assert last.returncode == 0, last.stderr
    assert trials(out) == trials(unbroken[0])
    assert "before" in last.stdout


def test_a_larger_budget_extends_a_study_even_through_a_halt(cli, case, unbroken, tmp_path):
    out = shutil.copytree(unbroken[0], tmp_path / "out")
    command = ["fit", case, "--budget", BUDGET + 5, "--workers", 1, "--out", out, "--json"]
    command.append("--no-refine")
    halted = cli(*command, env={"PHANTOMFIT_TRIAL_SECONDS": "0.001"})
    assert (halted.returncode, json.loads(halted.stdout)["state"]) == (1, "halted")
    assert "5 trials in a row failed; the last: the simulation took over" in halted.stderr

    assert json.loads(cli(*command).stdout)["evaluations"] == BUDGET + 5
    for before, after in zip(rows(unbroken[0]), rows(out), strict=False):
        assert before | {"on_front": ""} == after | {"on_front": ""}
    assert rows(out)[-1]["force_lr"] == "0.0"
