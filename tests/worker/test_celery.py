"""Workers on real Celery, Redis and PostgreSQL, when nothing is killed."""

import base64
import json
import shutil
import signal
from concurrent import futures

import pytest

from phantomfit_studies.life_cycle import control
from phantomfit_studies.life_cycle.servers import note_step
from phantomfit_studies.life_cycle.workers import list_workers
from phantomfit_studies.settings import Settings
from phantomfit_studies.versions import release
from phantomfit_worker.broker import TASK, CeleryQueue, celery_app
from tests.services import ROOT, alive, wait_for
from tests.studies.driving import results, undisturbed

FOR_EVER = (3000, 3000)


@pytest.mark.quick
def test_two_servers_and_two_workers_act_as_one_and_repeats_are_harmless(cluster, redis):
    study = cluster.study(budget=30, seed=5, delay_seconds=(0.1, 0.4))
    other = cluster.study(engine="lab", budget=3)
    cluster.server(), cluster.server()

    client = redis.client()
    wait_for(lambda: client.llen("phantomfit.builtin") >= 10, "the first batch")
    wait_for(lambda: cluster.now(study).reason == "no worker with engine builtin is running")
    messages = [json.loads(text) for text in client.lrange("phantomfit.builtin", 0, -1)]
    assert {message["content-type"] for message in messages} == {"application/json"}
    bodies = [json.loads(base64.b64decode(message["body"]))[:2] for message in messages]
    assert bodies == [[[], {}]] * len(bodies)

    settings = Settings(broker_url=redis.url)
    CeleryQueue(settings).send("builtin", 20)
    celery_app(settings).send_task(TASK, args=("import os",), queue="phantomfit.builtin")
    control.pause_study(cluster.database, study.id)
    workers = [cluster.worker(), cluster.worker("--slots", 2)]
    for worker in workers:
        worker.wait_for_log("listening to the broker")
    wait_for(lambda: not client.exists("phantomfit.builtin"), "the paused study's messages to go")
    control.resume_study(cluster.database, study.id)
    CeleryQueue(settings).send("builtin", 10)

    cluster.ends(study)
    assert results(cluster.database, study) == undisturbed(budget=30, seed=5)
    assert {trial.attempts for trial in cluster.trials(study)} == {1}
    assert len({trial.worker for trial in cluster.trials(study)}) == 2
    assert cluster.now(other).queued == 3
    assert cluster.now(other).reason == "no worker with engine lab is running"
    wait_for(lambda: not client.hlen("unacked"), "every message to be acknowledged")
    for worker in workers:
        assert "no message came" not in worker.log
        assert redis.password not in worker.log
        assert all(json.loads(line)["level"] != "error" for line in worker.log.splitlines())


def test_a_slot_holds_one_message_and_a_cancel_or_a_stop_ends_its_simulation(cluster, redis, cli):
    cluster.server()
    worker = cluster.worker()
    study = cluster.study(delay_seconds=FOR_EVER)
    cluster.held_by(worker, study)
    (simulator,) = wait_for(lambda: worker.children("phantomfit_worker.child"))
    assert not any(redis.password in value for value in simulator.environ().values())
    wait_for(lambda: redis.client().llen("phantomfit.builtin") >= 9)
    assert redis.client().hlen("unacked") == 1
    assert cli("worker", "--check", env=cluster.env).returncode == 0

    control.cancel_study(cluster.database, study.id)
    wait_for(lambda: not alive([simulator]), "the simulation to end")

    study = cluster.study(delay_seconds=FOR_EVER)
    trial = cluster.held_by(worker, study)
    wait_for(lambda: worker.children("phantomfit_worker.child"))
    children = worker.descendants()
    assert worker.end(signal.SIGTERM) == 0
    assert not alive(children)
    assert cluster.trials(study)[trial.number].state == "queued"
    assert [it.state for it in list_workers(cluster.database)] == ["stopped"]
    assert cli("worker", "--check", env=cluster.env).returncode == 1


@pytest.mark.parametrize(
    ("flags", "env", "cause"),
    [
        ((), {"PHANTOMFIT_BROKER_URL": ""}, "set PHANTOMFIT_BROKER_URL"),
        ((), {"PHANTOMFIT_BROKER_URL": "secret"}, "must be redis://"),
        ((), {"PHANTOMFIT_BROKER_URL": "redis://:secret@127.0.0.1:{port}/0"}, "password"),
        ((), {"PHANTOMFIT_DATABASE_URL": "postgresql://a:secret@127.0.0.1:{db}/a"}, "password"),
        (("--engine", "abaqus"), {}, "'abaqus' cannot run here"),
    ],
)
def test_a_worker_that_cannot_work_says_why(cluster, redis, postgres, cli, flags, env, cause):
    env = {key: value.format(port=redis.port, db=postgres.port) for key, value in env.items()}
    run = cli("worker", *flags, env=cluster.env | env)
    assert (run.returncode, run.stderr.count("\n")) == (2, 1), run.stderr
    assert cause in run.stderr
    assert "secret" not in run.stderr


def test_a_worker_whose_code_is_not_the_servers_is_refused(cluster, cli, tmp_path):
    note_step(cluster.database, "server")
    changed = shutil.copytree(ROOT / "common/phantomfit_common", tmp_path / "phantomfit_common")
    (changed / "mended.py").write_text("# one commit later")
    with futures.ThreadPoolExecutor(1) as pool:
        started = pool.submit(cli, "worker", env=cluster.env | {"PYTHONPATH": f"{tmp_path}:{ROOT}"})
        # A server that falls silent no longer counts, and the worker may be slow to start.
        while not futures.wait([started], timeout=1).done:
            note_step(cluster.database, "server")
    run = started.result()
    assert run.returncode == 2
    assert f"and the server {release()}: install the same" in run.stderr
    assert list_workers(cluster.database) == []
