"""No container engine is used: the file is validated, and its commands are run on this machine."""

import json
import os
import re
import secrets
import shutil
import signal
import subprocess
import sys
import tomllib
from pathlib import PurePosixPath

import httpx
import psycopg
import pytest
import yaml

from phantomfit_anatomy.synthetic import write_synthetic_case
from phantomfit_api.gate.limits import Limits
from phantomfit_sofa_adapter import configuration
from phantomfit_studies.settings import Settings, folder_url
from phantomfit_studies.storage.queries import list_trials
from phantomfit_studies.storage.schema import open_database
from tests.api.serving import bearer, zipped
from tests.fixtures import require
from tests.services import ROOT, free_port, wait_for

pytestmark = pytest.mark.long

FILE = ROOT / "docker-compose.yml"
SERVICES = yaml.safe_load(FILE.read_text(encoding="utf-8"))["services"]


def test_the_file_follows_the_compose_specification():
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema=vendor.compose-spec"]
    run = subprocess.run([*command, FILE], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def test_nothing_runs_as_root_is_open_to_the_network_or_has_a_default_password():
    (image_user,) = re.findall(
        r"^USER (\S+)", (ROOT / "Dockerfile").read_text(encoding="utf-8"), re.MULTILINE
    )
    for name, service in SERVICES.items():
        assert (image_user if "build" in service else service["user"]) not in ("root", "0")
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert "healthcheck" in service or name == "migrate"
    assert set(re.findall(r"\$\{\w*PASSWORD(..)", FILE.read_text(encoding="utf-8"))) == {":?"}


def test_only_the_migration_is_a_superuser_and_every_setting_passes_through():
    assert {name for name, it in SERVICES.items() if "POSTGRES_PASSWORD" in str(it)} == {
        "postgres",
        "migrate",
    }
    packages = [ROOT / "phantomfit", *ROOT.glob("*/phantomfit_*")]
    source = "".join(
        path.read_text(encoding="utf-8") for it in packages for path in it.rglob("*.py")
    )
    names = set(re.findall(r"PHANTOMFIT_([A-Z_]*[A-Z])\b", source))
    names |= {it.upper() for it in (*Settings.model_fields, *Limits.model_fields)}
    names |= {f"SOFA_{it.upper()}" for it in configuration.Limits.model_fields}
    # Compose sets these itself, or they are the client's, the migration's or SQLite's.
    names -= {"DATABASE_URL", "BROKER_URL", "HOST", "PORT", "URL", "TOKEN", "DATA_DIR"}
    names -= {"SERVER_PASSWORD", "WORKER_PASSWORD"}
    assert {"TRIAL_SECONDS", "ENGINES", "LOG_FORMAT"} <= names
    passed = {f"PHANTOMFIT_{it}": f"${{PHANTOMFIT_{it}:-}}" for it in names}
    # The workers share the host's cores.
    passed["PHANTOMFIT_THREADS"] = "${PHANTOMFIT_THREADS:-1}"
    for service in ("api", "worker", "sofa-worker"):
        assert {key: SERVICES[service]["environment"].get(key) for key in passed} == passed


def test_the_manuals_engines_file_is_mounted_wherever_it_is_named(monkeypatch):
    manual = (ROOT / "docs/how-to/serve.md").read_text(encoding="utf-8")
    (named,) = re.findall(r"^PHANTOMFIT_ENGINES=(\S+)", manual, re.MULTILINE)
    users = [it for it in SERVICES.values() if "PHANTOMFIT_ENGINES" in it["environment"]]
    assert len(users) == 3
    for service in users:
        (mount,) = (it for it in service["volumes"] if "PHANTOMFIT_ENGINES_DIR" in it)
        outside, inside = re.fullmatch(r"\$\{\w+:-(.+)\}:(.+):ro", mount).groups()
        file = ROOT / outside / PurePosixPath(named).relative_to(inside)
        monkeypatch.setenv("PHANTOMFIT_ENGINES", str(file))
        assert configuration.lab_engines().keys() == {"swelling", "volumes"}


def test_the_image_is_given_everything_that_the_wheel_needs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    wheel = project["tool"]["hatch"]["build"]["targets"]["wheel"]
    needed = [*wheel["packages"], *wheel.get("force-include", []), "pyproject.toml"]
    needed += [project["project"]["readme"], *project["project"]["license-files"]]
    allowed = (ROOT / ".dockerignore").read_text(encoding="utf-8").splitlines()
    assert [name for name in needed if f"!{name}" not in allowed] == []


@pytest.fixture
def compose(postgres, tmp_path):
    """Runs a service's command or health check, with the containers' addresses made local."""
    require(shutil.which("redis-server"), "redis-server")
    variables = {"POSTGRES_PASSWORD": postgres.password, "REDIS_PASSWORD": secrets.token_hex(8)}
    variables |= {f"PHANTOMFIT_{it}_PASSWORD": secrets.token_hex(8) for it in ("SERVER", "WORKER")}
    ports = {"5432": postgres.port, "6379": free_port(), "8000": free_port()}
    (tmp_path / "phantomfit").write_text(f'#!/bin/sh\nexec "{sys.executable}" -m phantomfit "$@"\n')
    (tmp_path / "python").write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
    for name in ("phantomfit", "python"):
        (tmp_path / name).chmod(0o755)
    path = os.pathsep.join(map(str, (tmp_path, postgres.bin, os.environ["PATH"])))
    with psycopg.connect(postgres.url(), autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {SERVICES['postgres']['environment']['POSTGRES_DB']}")
    started = []

    def local(text):
        text = re.sub(r"\b(5432|6379|8000)\b", lambda port: str(ports[port[0]]), text)
        text = re.sub(r"0\.0\.0\.0|(?<=@)(postgres|redis)", "127.0.0.1", text)
        text = re.sub(r"\$\{(\w+):[-?]([^}]*)\}", lambda it: variables.get(it[1], it[2]), text)
        return text.replace("$$", "$")

    def start(name, command=None, **options):
        service = SERVICES[name]
        env = {key: local(value) for key, value in service["environment"].items()}
        env = {**os.environ, **env, "PATH": path, "PYTHONPATH": str(ROOT)}
        words = [local(word) for word in command or service["command"]]
        started.append(subprocess.Popen(words, env=env, cwd=tmp_path, text=True, **options))
        return started[-1]

    def healthy(name):
        kind, *words = SERVICES[name]["healthcheck"]["test"]
        command = ["sh", "-c", *words] if kind == "CMD-SHELL" else words
        return start(name, command, stderr=subprocess.DEVNULL).wait(120) == 0

    yield start, healthy, f"http://127.0.0.1:{ports['8000']}"
    for process in started:
        process.kill()
        process.wait()


def test_an_uploaded_case_on_two_workers_gives_the_trials_of_fit(compose, cli, tmp_path):
    start, healthy, address = compose
    case = write_synthetic_case(tmp_path / "case")
    # Few starting points, so that most batches depend on the results before them.
    budget, options = 16, {"initial_points": 6}

    assert healthy("postgres")
    assert not healthy("redis")
    start("redis")
    wait_for(lambda: healthy("redis"), "Redis")
    assert start("migrate").wait(120) == 0
    assert not healthy("api")
    replicas = int(
        SERVICES["worker"]["deploy"]["replicas"].removeprefix("${PHANTOMFIT_WORKERS:-")[:-1]
    )
    running = [start("api"), *(start("worker") for _ in range(replicas))]
    create = start("api", ["phantomfit", "token", "create", "me"], stdout=subprocess.PIPE)
    token = create.communicate()[0].strip()
    wait_for(lambda: healthy("api"), "the API", pause=1)
    wait_for(lambda: healthy("worker"), "a worker", pause=1)

    headers = bearer(token)
    with httpx.Client(base_url=address, headers=headers, timeout=300, trust_env=False) as client:
        upload = client.post("/v1/cases", files={"file": ("case.zip", zipped(case.parent))})
        spec = {"case_id": upload.json()["id"], "budget": budget, "seed": 4, "options": options}
        spec["refine"] = False
        study = f"/v1/studies/{client.post('/v1/studies', json=spec).json()['id']}"
        wait_for(lambda: client.get(study).json()["state"] != "running", "the study", 500, pause=1)
        assert client.get(study).json()["state"] == "completed"
        served = sorted(client.get(f"{study}/trials").json()["items"], key=lambda it: it["number"])
    for process in running:
        process.send_signal(signal.SIGTERM)
    assert [process.wait(60) for process in running[1:]] == [0] * replicas
    assert len({trial["worker"] for trial in served}) == replicas

    flags = [f"--option={name}={json.dumps(value)}" for name, value in options.items()]
    flags.append("--no-refine")
    out = tmp_path / "out"
    fit = cli("fit", case, "--budget", budget, "--seed", 4, "--workers", 1, "--out", out, *flags)
    assert fit.returncode == 0, fit.stderr
    assert [(trial["parameters"], trial["state"], trial["objectives"]) for trial in served] == [
        (trial.parameters, trial.state, trial.objectives)
        for trial in list_trials(open_database(folder_url(out)), 1)
    ]
