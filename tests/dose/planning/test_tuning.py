"""Tuning as a study: in a folder, on a server with a Celery worker, and averaged over implants."""

import json
import re
import signal
from contextlib import closing

import numpy as np
import pytest

from phantomfit import Client
from phantomfit_common.errors import EngineError
from phantomfit_operations.tune import read_tuned
from phantomfit_sofa_adapter.configuration import ENGINES_VARIABLE
from phantomfit_studies.access.tokens import create_token
from phantomfit_studies.storage import schema
from phantomfit_studies.storage.database import Database
from phantomfit_worker.engines import run_engine
from phantomfit_worker.engines.tuning import try_tuning
from tests.dose.planning.implants import ORGANS, cylinder, write_implant
from tests.fixtures import background, postgres, redis  # noqa: F401


@pytest.fixture
def tune(command, tmp_path, monkeypatch):
    monkeypatch.setenv(ENGINES_VARIABLE, "")

    def run(out, *flags, organs=ORGANS):
        paths = write_implant(tmp_path / "implant", organs)
        return command(
            "tune", *paths, "--protocol", "prostate", "--out", out, "--workers", 1, "--json", *flags
        )

    return run


def test_a_tuning_resumes_and_two_make_a_class_solution(tune, command, tmp_path, monkeypatch):
    assert json.loads(tune("a", "--budget", 20).stdout)["evaluations"] == 20
    done = tune("a", "--budget", 100)
    assert "Resuming Tuning HIPO after 20 of 100" in done.stderr
    found = json.loads(done.stdout)
    assert any(it["lci"] > 0 and it["lsi"] > found["clinical"]["lsi"] for it in found["front"])
    tuning, plan = read_tuned(tmp_path / "a").tuning, found["front"][-1]
    assert list(plan["parameters"]) == ["rectum_limit", "urethra_limit", "organ_weight"]
    assert tuning.indices(plan["parameters"]) == pytest.approx([plan["lci"], plan["lsi"]], abs=0.4)

    other = ORGANS | {"Prostate": cylinder(14), "Bladder": cylinder(9, (0, -26))}
    assert "another seed" in tune("a", "--seed", 1).stderr
    assert "another implant" in tune("a", organs=other).stderr
    assert "another implant, protocol or method" in tune("a", "--method", "ipsa").stderr
    assert tune("b", "--budget", 20, organs=other).returncode == 0
    assert "given twice" in command("class-solutions", "a", "a").stderr
    assert "no finished tuning" in command("class-solutions", "a", "implant").stderr
    middle = json.loads(command("class-solutions", "a", "b", "--json").stdout)["solutions"][1]
    cases = [read_tuned(tmp_path / name) for name in "ab"]
    a, b = (min(it.front, key=lambda own: abs(it.tuning.indices(own)[0] - 1)) for it in cases)
    assert middle["parameters"] == pytest.approx(b | {key: (a[key] + b[key]) / 2 for key in a})
    assert [middle["left_out"][0][key] for key in ("lci", "lsi")] == pytest.approx(
        tuning.indices(b)
    )

    (tmp_path / "b/tuning.npz").replace(tmp_path / "a/tuning.npz")
    monkeypatch.setenv(ENGINES_VARIABLE, str(tmp_path / "a/engines.toml"))
    assert try_tuning(cases[1].tuning.engine, tmp_path / "a/tuning.npz")[0] == "working"
    with pytest.raises(EngineError, match="is not of the implant"):
        run_engine(tuning.engine, None, b)


@pytest.mark.long
def test_a_servers_workers_tune(tune, tmp_path, monkeypatch, background, postgres, redis):  # noqa: F811
    env = {"PHANTOMFIT_DATABASE_URL": postgres.new_database(), "PHANTOMFIT_BROKER_URL": redis.url}
    with closing(Database(env["PHANTOMFIT_DATABASE_URL"])) as database:
        schema.upgrade(database)
        token = create_token(database, "test")
    server = background("serve", "--port", 0, env=env)
    server.wait_for_log("serving")
    url = re.search(r"http://[\d.:]+", server.log)[0]
    monkeypatch.setenv("PHANTOMFIT_TOKEN", token)
    flags, waiting = ("out", "--method", "ipsa", "--budget", 10, "--url", url), Client.wait

    def leave(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Client, "wait", leave)
    worker = background("worker", "--slots", 1, env=env)  # It is told nothing of the folder.
    assert tune(*flags).returncode == 130
    monkeypatch.setattr(Client, "wait", waiting)
    found = json.loads(tune(*flags).stdout)
    worker.end(signal.SIGTERM)

    with Client(url, token) as client:
        (study,) = client.studies()
        trials = client.trials(study.id)
        assert [(it.operation, it.studies) for it in client.jobs()] == [("tune", [study.id])]
    assert (found["study"], len(trials)) == (study.id, 10)
    first = [it.parameters["urethra_limit"] for it in trials if it.batch == 0]
    assert 100 <= min(first) < max(first) <= 110
    tuning = read_tuned(tmp_path / "out").tuning
    assert np.allclose(trials[3].objectives, tuning.objectives(trials[3].parameters), atol=1e-3)
