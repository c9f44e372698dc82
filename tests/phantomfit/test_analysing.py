"""`smooth` and `alternatives` as a user runs them, on a coarse synthetic case."""

import json
from contextlib import closing

import numpy as np
import pytest

from phantomfit_anatomy.synthetic import write_synthetic_case
from phantomfit_studies.settings import folder_url
from phantomfit_studies.storage.cases import load_phantom
from phantomfit_studies.storage.queries import list_trials, trial_nodes
from phantomfit_studies.storage.schema import open_database
from tests.api.serving import signed_in


@pytest.fixture(scope="module")
def folder(cli, tmp_path_factory):
    case = write_synthetic_case(tmp_path_factory.mktemp("pelvis"), tets=800)
    out = tmp_path_factory.mktemp("fit")
    ranges = [text for axis in ("lr", "ap", "si") for text in ("--fix", f"force_{axis}=0")]
    # Firm tissue, so that no trial is infeasible.
    ranges += ["--narrow", "vagina_elasticity=2:6", "--narrow", "bladder_elasticity=1:4"]
    ranges += ["--narrow", "bladder_filling=100:200"]
    ranges += [text for n in "1234" for text in ("--narrow", f"padding_{n}=5:20")]
    run = cli("fit", case, "--budget", 12, "--workers", 1, "--out", out, "--no-refine", *ranges)
    assert run.returncode == 0, run.stderr
    return out


@pytest.mark.long
def test_smooth_simulates_once_and_then_only_reports(cli, folder):
    run = cli("smooth", folder, "--simulations", 5, "--workers", 1, "--json")
    assert run.returncode == 0, run.stderr
    report = json.loads(run.stdout)
    assert report == json.loads((folder / "smooth-front.json").read_text(encoding="utf-8"))
    assert [point["source"] for point in report["points"]] == ["simulated"] * 5
    assert all(point["parameters"]["force_lr"] == 0 for point in report["points"])

    again = cli("smooth", folder, "--simulations", 5)
    assert "earlier result" in again.stderr
    assert f"{report['points'][0]['dice']['bladder']:.4f}" in again.stdout
    assert (folder / "trials.csv").read_text(encoding="utf-8").count("smooth-front") == 5


@pytest.mark.long
def test_alternatives_on_a_server_measures_millimetres(cli, folder, background):
    url, token = signed_in(background("serve", folder, "--port", 0, "--workers", 1))
    flags = "--simulations", 4, "--tolerance", 0.2, "--url", url
    run = cli("alternatives", 1, *flags, env={"PHANTOMFIT_TOKEN": token})
    assert run.returncode == 0, run.stderr
    assert "within fit 1" in run.stdout
    report = json.loads(cli("alternatives", folder, "--json").stdout)
    assert 0 < report["simulations"] <= 4

    with closing(open_database(folder_url(folder))) as database:
        trials, phantom = list_trials(database, 1), load_phantom(database, 1)
        numbers = [number for fit in report["fits"] for number in fit["trials"]]
        nodes = np.array([trial_nodes(database, trials[number]) for number in numbers])
    mm = np.linalg.norm(nodes - nodes[0], axis=2)[:, phantom.node_organ == 0]
    bladder = report["spread"]["bladder"]
    assert bladder["max_mm"] == pytest.approx(mm.max())
    assert bladder["mean_mm"] == pytest.approx(mm.mean(axis=1).max(), rel=0.25)
    assert bladder["mean_mm"] < bladder["p95_mm"] < bladder["max_mm"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("smooth", "neither an output folder"),
        ("smooth --points 60", "60 points need more than 50 simulations"),
        ("alternatives --tolerance 0", "--tolerance: Input should be greater"),
    ],
)
def test_bad_input_is_refused(cli, tmp_path, arguments, message):
    run = cli(*arguments.split(), tmp_path)
    assert run.returncode == 2
    assert message in run.stderr
