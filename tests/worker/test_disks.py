"""Disks that are full, read-only, or shared with another machine."""

import os
import subprocess
import sys
from contextlib import closing

import numpy as np
import psycopg
import pytest

from phantomfit_studies.errors import RefusedError
from phantomfit_studies.life_cycle import leases
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.settings import folder_url
from phantomfit_studies.storage import host_lock as one_machine
from phantomfit_studies.storage.queries import get_trial, trial_details, trial_nodes
from phantomfit_studies.storage.schema import open_database
from phantomfit_worker.delivery.spool import Spool
from tests.services import wait_for
from tests.studies.driving import claim, report, sound, start
from tests.worker.cluster import OWN, Cluster

pytestmark = pytest.mark.long

KERNEL = """
from phantomfit_common.compiled import compiled
twice = compiled(lambda x: 2 * x)
print(twice(21), len(twice.stats.cache_hits))
"""


def after(script):
    """The start of a command that runs with mounts and a host name of its own."""
    return ["unshare", "--mount", "--uts", "sh", "-ec", f'{script}; exec "$@"', "sh"]


@pytest.mark.parametrize("kind", ["sqlite", "postgresql"])
def test_a_full_disk_shows_everywhere_and_loses_no_result_even_to_a_kill(
    kind, small_disk, postgres, redis, background, lab, tmp_path
):
    url, runs, go = folder_url(small_disk.folder), tmp_path / "runs", tmp_path / "go"
    if kind == "postgresql":
        name = f"small_{os.getpid()}"
        with psycopg.connect(postgres.url(), autocommit=True) as connection:
            connection.execute(f"CREATE TABLESPACE {name} LOCATION '{small_disk.folder}'")
            connection.execute(f"CREATE DATABASE {name} TABLESPACE {name}")
        url = postgres.url(name)
    lab(f"""
        echo run >> {runs}; until [ -e {go} ]; do sleep 0.1; done
        head -c 3000 /dev/urandom | base64 -w0
        echo '{{"objectives": [1, 2]}}' > result.json""")
    cluster = Cluster(url, redis.url, background, tmp_path / "spool")
    cluster.lease(6)
    try:
        study = cluster.study(**OWN, budget=1, points=[{"x": 0.5}])
        server, worker = cluster.server(), cluster.worker("--engine=lab")
        api, address = cluster.api(server), f"/v1/studies/{study.id}"
        wait_for(runs.exists, "the simulation")
        wait_for(lambda: api.get("/readyz").is_success, "the server")
        tag = api.get(address).headers["etag"]
        small_disk.fill()
        go.touch()
        worker.wait_for_log("is kept in")

        wait_for(lambda: "disk is full" in api.get("/readyz").text, "/readyz to say so")
        answer = api.get(address, headers={"If-None-Match": tag})
        assert "disk is full" in answer.json()["reason"]
        assert "disk is full" in answer.headers["x-phantomfit-trouble"]
        assert 'phantomfit_trouble{kind="disk_full"} 1' in api.get("/metrics").text
        worker.end()
        small_disk.free()
        cluster.worker("--engine=lab")
        assert cluster.ends(study).completed == 1
        (trial,) = cluster.trials(study)
        assert len(trial_details(cluster.database, trial)["log"]) == 4000
        assert (trial.objectives, runs.read_text(encoding="utf-8")) == ([1, 2], "run\n")
        wait_for(lambda: not any((tmp_path / "spool").iterdir()), "the kept result to be removed")
        wait_for(lambda: api.get("/readyz").is_success, "the trouble to pass")
    finally:
        cluster.database.close()
        if kind == "postgresql":
            with psycopg.connect(postgres.url(), autocommit=True) as connection:
                connection.execute(f"DROP DATABASE {name} (FORCE)")
                connection.execute(f"DROP TABLESPACE {name}")


def test_a_kept_result_ends_its_trial_whoever_holds_it_but_replaces_no_other(database, tmp_path):
    study, spool = start(database), Spool(folder := tmp_path / "spool")
    first, second = claim(database, "gone", -1), claim(database, "gone", -1)
    nodes = np.random.default_rng(0).normal(size=(5, 3))
    for lease in (first, second):
        spool.keep(lease, Outcome("completed", [0.1, 0.2], details={"a": 1}, nodes=nodes))
    (folder / "result-damaged.npz").write_text("no archive")
    with closing(open_database(folder_url(tmp_path / "another"))) as another:
        unrelated = start(another)
        spool.deliver(another)
        assert sound(another, unrelated).completed == 0

    leases.expire_leases(database)
    again = claim(database, "new")
    report(database, claim(database, "new"), Outcome("completed", [7, 7]))
    spool.deliver(database)
    assert not report(database, again)
    kept, other = (get_trial(database, study.id, number) for number in (0, 1))
    assert (kept.objectives, kept.worker, other.objectives) == ([0.1, 0.2], "gone", [7, 7])
    assert np.array_equal(trial_nodes(database, kept), nodes)
    assert sound(database, study).completed == 2
    assert [it.name for it in folder.iterdir()] == ["result-damaged.npz"]


def test_code_is_compiled_where_the_install_and_home_are_read_only_or_the_cache_is_full(
    small_disk, tmp_path
):
    install, temporary = tmp_path / "install", tmp_path / "tmp"
    install.mkdir(), temporary.mkdir()
    (install / "kernel.py").write_text(KERNEL)

    def run(**settings):
        command = [*after(f"mount --bind -o ro {install} {install}"), sys.executable]
        env = {"PATH": os.environ["PATH"], "HOME": str(install), "TMPDIR": str(temporary)}
        done = subprocess.run(
            [*command, install / "kernel.py"], env=env | settings, capture_output=True, text=True
        )
        return done.stdout + done.stderr

    assert [run(), run()] == ["42 0\n", "42 1\n"]
    small_disk.fill()
    assert run(NUMBA_CACHE_DIR=str(small_disk.folder)) == "42 0\n"


def test_a_second_machine_is_kept_out_of_an_sqlite_folder_until_the_first_has_gone(
    may_mount, background, tmp_path, monkeypatch
):
    url, identity = folder_url(tmp_path / "shared"), tmp_path / "boot_id"
    with closing(open_database(url)) as database:
        study = start(database, budget=1, delay_seconds=(3000, 3000))
    identity.write_text("another-kernel")
    elsewhere = after(f"mount --bind {identity} /proc/sys/kernel/random/boot_id; hostname node7")
    env = {"PHANTOMFIT_DATABASE_URL": url}
    first = background("serve", "--port", 0, "--workers", 1, env=env, through=elsewhere)
    first.wait_for_log("trial 0 started")
    with pytest.raises(RefusedError, match="in use on node7"):
        open_database(url)

    first.end()
    monkeypatch.setattr(one_machine, "GONE_SECONDS", 1.0)

    def opened():
        try:
            return open_database(url)
        except RefusedError:  # its children are still dying
            return None

    with closing(wait_for(opened, "the folder")) as database:
        trial = get_trial(database, study.id, 0)
        assert (trial.state, trial.attempts, trial.worker[:6]) == ("running", 1, "node7-")
