"""The Python client and `phantomfit study`, against one real server."""

import csv
import io
import json
import math
import signal
import socket
import threading
import zipfile
from dataclasses import replace

import meshio
import numpy as np
import pytest
import SimpleITK as sitk
from typer.testing import CliRunner

from phantomfit import ApiError, Categorical, Client, Fixed, Integer, evaluate_study
from phantomfit.cli import build_app
from phantomfit.client.routes import _zipped_case
from phantomfit_anatomy.case.archive import case_to_bytes
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.synthetic import write_synthetic_case
from phantomfit_common.errors import InputError
from phantomfit_phantom.exports.names import KINDS, file_name
from tests.api.serving import signed_in, zipped
from tests.services import Background, free_port, wait_for

SQUARE = {"x": (0, 1), "y": (0, 1)}


class Server:
    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        self.start()

    def start(self):
        arguments = ("serve", "--port", self.port, "--workers", 1)
        self.process = Background(arguments, {"TMPDIR": str(self.folder)}, self.folder / "log")
        self.url, self.token = signed_in(self.process)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("server"))
    yield server
    server.process.end(signal.SIGTERM)


@pytest.fixture
def client(server):
    with Client(f"{server.url}/#token={server.token}") as client:
        yield client


@pytest.fixture
def study(server):
    """Runs `phantomfit study ...` in this process, and returns what it printed."""
    app, env = build_app(), {"PHANTOMFIT_URL": server.url, "PHANTOMFIT_TOKEN": server.token}

    def run(*arguments, status=0):
        words = ["study", *map(str, arguments)]
        result = CliRunner().invoke(app, words, env=env, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return json.loads(result.stdout) if result.stdout.startswith("{") else result.stdout

    return run


@pytest.fixture(scope="module")
def case_file(tmp_path_factory):
    return write_synthetic_case(tmp_path_factory.mktemp("Roe"), tets=800)


def test_a_case_is_uploaded_simulated_chosen_and_exported(
    server, client, study, case_file, tmp_path
):
    case = study("upload", case_file, "--name", "pelvis", "--json")
    (tmp_path / "case.zip").write_bytes(zipped(case_file.parent))
    assert client.upload_case(tmp_path / "case.zip").id == client.case(case["id"]).id
    assert "pelvis" in study("cases")
    point = {parameter.name: parameter.default for parameter in client.catalog().parameters}
    absurd = point | {"vagina_elasticity": 0.001, "force_lr": 1}
    number = client.create_study(case_id=case["id"], budget=2, points=[point, absurd]).id
    assert "is completed: 2 of 2 evaluated, 1 infeasible" in study("watch", number)
    dice = client.trial(number, 0).dice
    assert f"{dice['bladder']:.4g}" in study("front", number)
    assert client.hypervolume(number).items[0].hypervolume == pytest.approx(
        math.prod(dice.values())
    )
    metrics = study("metrics", number, 0, "--json")["organs"]
    assert {organ: it["dice"] for organ, it in metrics.items()} == pytest.approx(dice)
    assert 0 < metrics["bladder"]["mean_surface_distance_mm"] < metrics["bladder"]["hd95_mm"]
    assert "hd95_mm" in study("metrics", number, 0)
    study("choose", number, 0, "--note", "good\x1b[2J fundus")
    assert "Chosen: trial 0. good [2J fundus" in study("show", number)

    (refinement,) = client.refinements(number)
    assert (refinement.trial, refinement.state) == (0, "completed")
    assert study("refine", number, "--wait", "--json") == refinement.model_dump(mode="json")
    assert f"{refinement.dice['bladder']:.4g}" in study("refinements", number)
    refined = study("metrics", number, 0, "--refined", "--json")["organs"]
    assert {organ: it["dice"] for organ, it in refined.items()} == pytest.approx(refinement.dice)
    assert refinement.dice["bladder"] > dice["bladder"]
    verdict = client.wait(number).verdict
    assert (verdict, verdict.refined) == (client.verdict(number), True)
    assert client.studies()[0].verdict == verdict
    assert f"Verdict on trial 0, refined: {verdict.level}" in study("verdict", number)
    study("export", number, "--out", tmp_path / "more", "--refined", "--kind", "metrics")
    assert (
        json.loads((tmp_path / "more/trial-0/refined/metrics.json").read_text(encoding="utf-8"))
        == refined
    )

    study("export", number, "--out", tmp_path, "--format", "mha")
    folder = tmp_path / "trial-0"
    assert {it.name for it in folder.iterdir()} == {file_name(kind, "mha") for kind in KINDS}
    masks = sitk.ReadImage(folder / "bladder.mha")
    volume = sitk.GetArrayViewFromImage(masks).sum() * math.prod(masks.GetSpacing()) / 1000
    assert volume == pytest.approx(metrics["bladder"]["volume_cc"], rel=1e-3)
    assert sitk.ReadImage(folder / "field.mha").GetNumberOfComponentsPerPixel() == 3
    assert np.abs(meshio.read(folder / "mesh.vtu").point_data["displacement"]).max() > 1
    rows = list(csv.DictReader(io.StringIO((tmp_path / "trials.csv").read_text("utf-8-sig"))))
    assert [row["state"] for row in rows] == ["completed", "infeasible"]
    assert float(rows[0]["dice_bladder"]) == pytest.approx(dice["bladder"])
    wait_for(lambda: not list(server.folder.glob("phantomfit-scratch-*")), "scratch files to go")

    with pytest.raises(ApiError, match="has no deformed phantom: it is infeasible"):
        client.export_trial(number, 1, "field")
    with pytest.raises(ApiError, match="choose from masks"):
        client.export_trial(number, 0, "phantomfit.db")
    study("delete", number)
    study("delete-case", case["id"])
    assert client.cases() == []


def test_only_geometry_leaves_the_machine_and_the_server_checks_it(client, case_file, tmp_path):
    assert zipfile.ZipFile(io.BytesIO(_zipped_case(case_file))).namelist() == ["geometry.npz"]
    case = read_case(case_file)
    for cause, content in {
        "no case can have": case_to_bytes(replace(case, tets=10**9)),
        "mm from the applicator": case_to_bytes(replace(case, applicator=case.applicator + 500)),
        "more than the limit": case_to_bytes(
            replace(case, target_image=replace(case.target_image, shape=(9000, 9000, 9000)))
        ),
        "could not be read": case_to_bytes(replace(case, applicator=np.zeros((4, 7)))),
        "damaged": b"PK",
    }.items():
        (tmp_path / "case.zip").write_bytes(zipped({"geometry.npz": content}))
        with pytest.raises(ApiError, match=cause):
            client.upload_case(tmp_path / "case.zip")


def test_the_commands_steer_a_study_and_ask_and_tell(study):
    words = "--variable x=0:1 --variable y=-1:1 --fix y=-0.5 --objective cost --objective mass"
    number = study("create", *words.split(), "--budget", 3, "--key", "k", "--json")["id"]
    assert study("create", *words.split(), "--budget", 3, "--key", "k", "--json")["id"] == number

    def lease():
        given = study("ask", number, "--worker", "script")["lease"]
        return number, given["trial"]["number"], given["token"]

    assert study("release", *lease())["trial"]["state"] == "queued"
    held = lease()
    assert study("renew", *held)["ends_at"]
    assert study("tell", *held, -1.5, "-2e-3")["trial"]["objectives"] == [-1.5, -0.002]
    study("renew", *held, status=1)
    assert study("tell", *lease(), "--infeasible", "buckled")["trial"]["reason"] == "buckled"
    assert "is paused" in study("pause", number)
    assert f"{number}  " in study("list", "--state", "paused")
    assert "is running" in study("resume", number)
    queued = study("queue", number, "--like", 0, "--set", "x=0.125", "--extend", "--json")
    assert queued["parameters"] == {"x": 0.125, "y": -0.5}
    assert "2 of 5 evaluated" in study("extend", number, "--budget", 5)
    assert "buckled" in study("trials", number)
    assert "-0.5" in study("trial", number, 0)
    steps = study("hypervolume", number, "--reference", 0, "--reference", 0, "--json")["items"]
    assert steps[0]["hypervolume"] == pytest.approx(0.003)
    assert "builtin" in study("workers")
    assert "is cancelled" in study("cancel", number)
    study("watch", number, status=1)
    assert study("ask", number, status=1) == {"lease": None, "state": "cancelled"}


def test_a_function_is_evaluated_through_a_kill_of_the_server(server, client):
    created = client.create_study(variables=SQUARE, budget=6)
    calls, restart = [], threading.Thread(target=server.start)

    def simulate(parameters):
        calls.append(parameters)
        if len(calls) == 1:
            raise RuntimeError("no licence")
        if len(calls) == 3:
            server.process.end()
            restart.start()
        return np.float32([math.nan if len(calls) == 4 else parameters["x"], parameters["y"]])

    ended = evaluate_study(client, created.id, simulate, lease_seconds=600)
    restart.join()
    assert (ended.state, ended.completed, ended.infeasible) == ("completed", 5, 1)
    assert [trial.attempts for trial in client.trials(created.id)] == [2, 1, 1, 1, 1, 1]
    assert len(calls) == 7


def test_a_lease_is_renewed_while_the_function_runs_and_freed_by_ctrl_c(client, monkeypatch):
    created = client.create_study(variables=SQUARE, budget=1)
    renewals, renew = [], client.renew
    monkeypatch.setattr(client, "renew", lambda *held: renewals.append(renew(*held)) or 1)

    def simulate(_):
        wait_for(lambda: len(renewals) == 2, "two renewals")
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        evaluate_study(client, created.id, simulate, lease_seconds=4)
    assert renewals[1] > renewals[0]
    assert client.trial(created.id, 0).state == "queued"
    with pytest.raises(TimeoutError, match="still running"):
        client.wait(created.id, timeout=0)


def test_mistakes_in_reaching_the_server_are_named(server, monkeypatch):
    monkeypatch.delenv("PHANTOMFIT_TOKEN", raising=False)
    for arguments, cause in (
        ((server.url,), "set PHANTOMFIT_TOKEN"),
        ((server.url, "“pf_x”"), "copy it again"),
        (("localhost:8000", "pf_x"), "must look like"),
        ((server.url, "pf_x"), "unknown or has been revoked"),
        ((f"http://127.0.0.1:{server.port}/elsewhere", "pf_x"), "Not Found"),
    ):
        with pytest.raises(InputError, match=cause), Client(*arguments) as client:
            client.me()
    with socket.socket() as closed:  # ours, and not listening
        closed.bind(("127.0.0.1", 0))
        client = Client(f"http://127.0.0.1:{closed.getsockname()[1]}", "pf_x")
        with pytest.raises(ApiError, match="no answer from"), client:
            client.me()


def test_kinds_of_variable_and_a_constraint_reach_the_function_and_the_tables(client, study):
    variables = ("rate=1e-3:1e3:log", "layers=1:9:integer", "solver=direct,cg", "mesh=coarse,fine")
    created = study(
        *("create", *(f"--variable={it}" for it in variables), "--fix", "mesh=fine"),
        *("--objective", "cost", "--constraint", "strain", "--budget", 40, "--json"),
    )
    point = ("--set", "rate=2", "--set", "layers=9", "--set", "solver=direct")
    picked = study("queue", created["id"], *point, "--json")

    def function(p):
        assert (type(p["layers"]), p["mesh"]) == (int, "fine")
        return math.log10(p["rate"]) ** 2 - p["layers"] + (p["solver"] != "cg"), p["layers"] - 6.5

    assert evaluate_study(client, created["id"], function).state == "completed"
    (best,) = client.front(created["id"]).items
    assert best.values == {
        "rate": pytest.approx(1, rel=0.2),
        "layers": 6,
        "solver": "cg",
        "mesh": "fine",
    }
    shown = study("trial", created["id"], picked["number"])
    assert "strain is 2.5" in shown
    assert "direct" in shown
    assert "direct, cg" in study("show", created["id"])


def test_a_study_ends_when_it_has_tried_every_point(client):
    variables = {"n": Integer(1, 4), "kind": Categorical(["a", "b", "c"]), "size": Fixed(2.5)}
    created = client.create_study(variables=variables, budget=99)
    ended = evaluate_study(client, created.id, lambda p: (p["n"], p["size"] / p["n"]))
    assert (ended.state, ended.budget) == ("completed", 12)
    assert "every point" in ended.reason
    assert len({tuple(it.values.values()) for it in client.trials(created.id)}) == 12
