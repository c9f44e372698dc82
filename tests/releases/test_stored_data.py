"""The folders, results and PostgreSQL databases that each release wrote. `record.py` made them."""

import csv
import gzip
import json
import shutil
import subprocess
from contextlib import closing
from hashlib import sha256
from pathlib import Path

import httpx
import pytest
from fastapi.testclient import TestClient
from sqlalchemy import inspect, text

import phantomfit
from phantomfit import Client
from phantomfit_anatomy.case.archive import case_digest
from phantomfit_anatomy.case.file import read_case
from phantomfit_api.app import create_app
from phantomfit_studies.settings import folder_url
from phantomfit_studies.storage import schema
from phantomfit_studies.storage.database import Database
from tests.api.serving import bearer
from tests.releases.record import BUDGET, MORE, bowls, field_summary, tune_arguments
from tests.services import free_port, wait_for

RELEASES = Path(__file__).parent.parent / "data"
SECOND = RELEASES / "f2051f5"
# A few voxels' worth, for the last bits of another processor's arithmetic.
DICE = 5e-4
FIELD_MM = 1e-3
# Columns that migrations have renamed or replaced.
RETIRED = {"lease_token", "scope", "sent_at"}


@pytest.fixture(params=["b5f70f0", "f2051f5"])
def data(request):
    return RELEASES / request.param


def record_of(data):
    return json.loads(gzip.decompress((data / "record.json.gz").read_bytes()))


def known_part(found, recorded):
    """`found` without the keys that have been added since, at any depth."""
    if isinstance(recorded, dict):
        return {key: known_part(found[key], value) for key, value in recorded.items()}
    if isinstance(recorded, list):
        return [known_part(*pair) for pair in zip(found, recorded, strict=True)]
    return found


def assert_holds(answer, recorded):
    assert known_part(answer, recorded) == recorded


def assert_same_export(field, metrics, recorded):
    for key, values in field_summary(field).items():
        assert values == pytest.approx(recorded["field"][key], abs=FIELD_MM), key
    assert metrics == {o: pytest.approx(it) for o, it in recorded["metrics"]["organs"].items()}


def test_its_case_files_still_give_the_stored_cases(data):
    for own in record_of(data)["database"]["studies"]:
        assert case_digest(read_case(data / own["case"]["name"])) == own["case"]["digest"]


def test_its_folder_opens_exports_and_is_extended(data, cli, tmp_path):
    def run(*arguments):
        done = cli(*arguments, "--json")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def rows(folder):
        with (folder / "trials.csv").open(encoding="utf-8", newline="") as file:
            # Later trials change the front.
            return [row | {"on_front": None} for row in csv.DictReader(file)]

    recorded, folder = record_of(data)["folder"], shutil.copytree(data / "folder", tmp_path / "fit")
    export = run("export", folder)
    assert export["trial"] == recorded["exported"]
    assert_same_export(export["files"]["field"], export["metrics"], recorded)

    run(
        "fit", data / "cervix/case.toml", "--out", folder, "--budget", BUDGET + MORE, "--workers", 1
    )
    assert_holds(rows(folder)[:BUDGET], rows(data / "folder"))
    added = [(row["origin"], row["state"]) for row in rows(folder)[BUDGET:]]
    assert len(added) == MORE
    assert ("algorithm", "completed") in added

    again = run("export", folder, "--trial", recorded["exported"], "--kind", "field")
    assert_same_export(again["files"]["field"], again["metrics"], recorded)


def restored(postgres, data):
    url, sql = postgres.new_database(), gzip.decompress((data / "postgresql.sql.gz").read_bytes())
    restore = [postgres.bin / "psql", "--quiet", "--set=ON_ERROR_STOP=1", url]
    subprocess.run(restore, input=sql, check=True, stdout=subprocess.DEVNULL)
    return url


@pytest.mark.parametrize("kind", ["sqlite", "postgresql"])
def test_every_row_is_migrated_and_its_tokens_keep_their_rights(data, kind, request, tmp_path):
    if kind == "sqlite":
        url = folder_url(shutil.copytree(data / "folder", tmp_path / "fit"))
    else:
        url = restored(request.getfixturevalue("postgres"), data)

    def contents():
        with database.read() as session:
            names = set(inspect(session.connection()).get_table_names()) - {"alembic_version"}
            rows = {it: session.execute(text(f"SELECT * FROM {it} ORDER BY 1")) for it in names}
            return {
                name: [{key: row[key] for key in row.keys() - RETIRED} for row in found.mappings()]
                for name, found in rows.items()
            }

    with closing(Database(url)) as database:
        # The second release's tokens are tried by the test of its database.
        statuses = {"read": 403, "write": 204} if data != SECOND else {}
        with database.write() as session:  # as the first release's `token create` did
            add = "INSERT INTO tokens (name, digest, scope, created_at) VALUES (:s, :d, :s, 1)"
            for scope in statuses:
                session.execute(text(add), {"s": scope, "d": sha256(scope.encode()).hexdigest()})
        before = contents()
        schema.upgrade(database)
        assert len(before["trials"]) >= BUDGET
        assert_holds(contents(), before)
        with TestClient(create_app(database)) as api:
            for scope, status in statuses.items():
                api.headers.update(bearer(scope))
                assert len(api.get("/v1/studies").json()["items"]) == len(before["studies"])
                assert len(api.get("/v1/cases").json()["items"]) == len(before["cases"])
                assert api.delete("/v1/studies/1").status_code == status


@pytest.fixture
def client(data, cli, postgres, redis, background):
    """Of a service on the restored and upgraded database, with the token that was stored there."""
    url, port = restored(postgres, data), free_port()
    env = {"PHANTOMFIT_DATABASE_URL": url, "PHANTOMFIT_BROKER_URL": redis.url}
    upgraded = cli("db", "upgrade", env=env)
    assert upgraded.returncode == 0, upgraded.stderr
    background("worker", env=env)
    server = background("serve", "--port", port, env=env)

    def answers():
        assert server.process.poll() is None, server.log
        try:
            return httpx.get(f"http://127.0.0.1:{port}/readyz").is_success
        except httpx.TransportError:
            return False

    wait_for(answers, "the server")
    with Client(f"http://127.0.0.1:{port}", record_of(data)["database"]["token"]) as client:
        yield client


def test_its_database_opens_exports_and_is_extended(data, client, tmp_path):
    def get(path):
        return client.request("GET", f"/v1/{path}").json()

    assert client.me().name == "physicist"
    smoothed = record_of(data)["database"]["smooth_front"]
    if data == SECOND:  # It gave a smoothness of 1 to a front of too few points to have one.
        assert sum(it["on_front"] for it in smoothed["points"]) < 3
        smoothed |= {"smoothness": None, "smoothness_before": None}
    assert_holds(get("studies/1/smooth-front"), smoothed)
    for recorded in record_of(data)["database"]["studies"]:
        study, number = recorded["study"], recorded["exported"]
        # Judging the fit raises the revision. A fit that was stored unjudged gets its verdict now.
        changing = ("revision", "finishing", "refining", "verdict")[
            : 4 if study.get("finishing") else 1
        ]
        stays = {key: value for key, value in study.items() if key not in changing}
        assert_holds(get(f"studies/{study['id']}"), stays)
        assert_holds(get(f"cases/{study['case_id']}"), recorded["case"])
        trials = [trial.model_dump(mode="json") for trial in client.trials(study["id"])]
        assert_holds(trials, recorded["trials"])
        (tmp_path / "field.nii.gz").write_bytes(client.export_trial(study["id"], number, "field"))
        metrics = get(f"studies/{study['id']}/trials/{number}/metrics")["organs"]
        assert_same_export(tmp_path / "field.nii.gz", metrics, recorded)

        # The points that the release went on with still give its results, and ours follow them.
        points = [it["parameters"] for it in recorded["extension"]]
        client.queue_points(study["id"], points, extend=True)
        client.extend(study["id"], study["budget"] + 2 * MORE)
        assert client.wait(study["id"], timeout=400).state == "completed"
        added = client.trials(study["id"])[len(trials) :]
        for trial, expected in zip(added[:MORE], recorded["extension"], strict=True):
            assert trial.state == expected["state"]
            assert trial.objectives == pytest.approx(expected["objectives"], abs=DICE)
        assert [it.origin for it in added[MORE:]] == ["algorithm"] * MORE


def test_a_released_fit_opens_from_python_with_its_refinement(tmp_path):
    folder = shutil.copytree(SECOND / "folder", tmp_path / "fit")
    stored = json.loads((folder / "refined/metrics.json").read_text(encoding="utf-8"))
    fit = phantomfit.open_fit(folder)
    assert fit.refined
    assert {row.pop("organ"): row for row in fit.table()} == {
        organ: pytest.approx(scores) for organ, scores in stored.items()
    }


def test_a_released_tuning_goes_on_as_the_release_did(cli, tmp_path):
    folder = shutil.copytree(SECOND / "tuning", tmp_path / "tuning")
    done = cli(*tune_arguments(SECOND, folder, BUDGET + MORE))
    assert done.returncode == 0, done.stderr
    assert f"after {BUDGET} of" in done.stderr
    expected = record_of(SECOND)["tuning"]["extended_front"]
    assert json.loads((folder / "front.json").read_text(encoding="utf-8")) == [
        pytest.approx(it, rel=1e-3, abs=1e-3) for it in expected
    ]


def test_a_released_result_loads_and_is_resumed():
    result = phantomfit.Result.load(SECOND / "result.json")
    assert result.table() == record_of(SECOND)["result"]["table"]
    variables = {
        "x": phantomfit.Real(0.01, 2, log=True),
        "count": phantomfit.Integer(0, 5),
        "side": phantomfit.Categorical(["left", "right"]),
    }
    longer = phantomfit.minimize(bowls, variables, budget=BUDGET + MORE, seed=3, resume=result)
    assert len(longer.f) == BUDGET + MORE
    assert longer.f[:BUDGET].tolist() == result.f.tolist()
