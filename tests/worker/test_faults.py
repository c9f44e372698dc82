"""Real processes are killed, frozen and restarted in mid-study."""

import signal
import time

from benchmarks.soak import soak
from phantomfit_studies.life_cycle.workers import list_workers
from tests.fixtures import require
from tests.services import alive, pgbouncer_program, wait_for
from tests.studies.driving import results, undisturbed
from tests.worker.cluster import OWN

LEASE = 6


def ends_as_if_nothing_happened(cluster, study):
    study = cluster.ends(study)
    assert study.completed == study.budget
    assert results(cluster.database, study) == undisturbed(budget=study.budget)


def freeze_in_mid_trial(cluster, worker, study):
    """Returns the trial that the frozen worker holds."""
    while True:
        trial = cluster.held_by(worker, study)
        wait_for(lambda: worker.children("phantomfit_worker.child"), "a simulation")
        worker.process.send_signal(signal.SIGSTOP)
        time.sleep(0.5)  # a commit that was under way
        if cluster.trials(study)[trial.number].state == "running":
            return trial
        worker.process.send_signal(signal.SIGCONT)


def test_a_killed_worker_a_frozen_worker_and_a_killed_server(cluster):
    cluster.lease(LEASE)
    study = cluster.study(budget=12, delay_seconds=(1, 2))
    server, killed, frozen = cluster.server(), cluster.worker(), cluster.worker()
    late = freeze_in_mid_trial(cluster, frozen, study)
    orphaned = freeze_in_mid_trial(cluster, killed, study)
    children = killed.descendants() + server.descendants()
    assert len(children) >= 3  # a simulation, a consumer and a coordinator
    killed.end()
    server.end()
    wait_for(lambda: not alive(children), "the children of the dead to end")

    cluster.server(), cluster.worker("--slots", 4)
    wait_for(lambda: cluster.trials(study)[late.number].state == "completed", "a second attempt")
    assert [it.state for it in list_workers(cluster.database)].count("lost") >= 1
    frozen.process.send_signal(signal.SIGCONT)
    frozen.wait_for_log("its lease is over")
    ends_as_if_nothing_happened(cluster, study)
    for first in (late, orphaned):
        second = cluster.trials(study)[first.number]
        assert second.attempts > first.attempts
        assert second.worker != first.worker

    assert frozen.process.poll() is None
    assert "Traceback" not in frozen.log


def test_a_short_soak(postgres, redis, tmp_path):
    require(pgbouncer_program(), "pgbouncer")
    faults, studies, _, jobs = soak(postgres, redis, tmp_path, count=10, seed=0, budget=12)
    assert len({(kind, how) for kind, _, how, _ in faults}) == 10
    assert len(studies) >= 4
    assert jobs


def test_processes_start_in_any_order_and_a_result_waits_out_a_failover(cluster, redis, postgres):
    cluster.lease(LEASE)
    study = cluster.study(budget=12, delay_seconds=(1, 2))
    redis.stop()
    postgres.stop()
    try:
        server, worker = cluster.server(), cluster.worker("--slots", 4, "--rehearsal")
        server.wait_for_log("waiting for it")
        worker.wait_for_log("waiting for it")
    finally:
        postgres.start()
    worker.wait_for_log("no message came")
    redis.start()
    try:
        wait_for(lambda: cluster.now(study).running, "a trial")
        worker.process.send_signal(signal.SIGSTOP)
        while not (held := [it for it in cluster.trials(study) if it.state == "running"]):
            worker.process.send_signal(signal.SIGCONT)
            time.sleep(0.1)
            worker.process.send_signal(signal.SIGSTOP)
        postgres.restart_as_standby()
        worker.process.send_signal(signal.SIGCONT)
        worker.wait_for_log("read-only transaction; trying again")
        time.sleep(LEASE + 1)
    finally:
        postgres.promote()
    ends_as_if_nothing_happened(cluster, study)
    # The results that waited for the database were kept, and not simulated again.
    assert [cluster.trials(study)[it.number].attempts for it in held] == [
        it.attempts for it in held
    ]

    cluster.study(budget=1000, algorithm="random")
    # Celery moves each message that it takes into a sorted set.
    wait_for(lambda: "cmdstat_zadd" in redis.client().info("commandstats"), "Celery to take trials")
    assert (server.process.poll(), worker.process.poll()) == (None, None)


def test_a_stalled_consumer_and_a_stuck_or_dead_coordinator_are_shown_and_replaced(cluster):
    cluster.lease(5)
    server, worker = cluster.server(), cluster.worker("--slots", 2, "--rehearsal")
    worker.wait_for_log("listening to the broker")
    (consumer,) = worker.children("phantomfit_worker.consumer")
    consumer.suspend()
    wait_for(lambda: server.children("phantomfit_worker.service"), "the coordinator")[0].kill()
    study = cluster.study(budget=10, delay_seconds=(0.1, 0.1))
    worker.wait_for_log("no message came")
    ends_as_if_nothing_happened(cluster, study)

    api = cluster.api(server)
    (coordinator,) = server.children("phantomfit_worker.service")
    coordinator.suspend()
    study = cluster.study(budget=30, delay_seconds=(0.1, 0.1))
    wait_for(lambda: "coordinator is stuck" in api.get("/readyz").text, "/readyz to say so")
    assert 'phantomfit_trouble{kind="coordinator_stuck"} 1' in api.get("/metrics").text
    wait_for(lambda: "is stuck" in str(api.get(f"/v1/studies/{study.id}").json()["reason"]))
    wait_for(lambda: not alive([coordinator, consumer]), "both to be replaced")
    wait_for(lambda: worker.log.count("listening to the broker") >= 2, "the consumer's successor")
    ends_as_if_nothing_happened(cluster, study)
    wait_for(lambda: api.get("/readyz").is_success, "the trouble to pass")


def test_two_broken_workers_beside_a_healthy_one_fail_no_trial_and_are_set_aside(
    cluster, lab, tmp_path
):
    lab(f"""
        [ -z "$BROKEN" ] || exit 1
        until [ -e {tmp_path}/go ]; do sleep 0.1; done
        echo '{{"objectives": [1, 2]}}' > result.json""")
    cluster.lease(20)
    server, healthy = cluster.server(), cluster.worker("--engine=lab")
    broken = [cluster.worker("--engine=lab", BROKEN="1") for _ in range(2)]
    healthy.wait_for_log("listening to the broker")
    study = cluster.study(**OWN, budget=4, points=[{"x": n / 4} for n in range(4)])
    wait_for(lambda: all(it.log.count("failed: the simulator") >= 3 for it in broken), "both")
    (tmp_path / "go").touch()
    assert cluster.ends(study).completed == 4
    workers = cluster.api(server).get("/v1/workers").json()["items"]
    assert {it["pid"] for it in workers if it["set_aside"]} == {it.pid for it in broken}
    for worker in broken:
        worker.wait_for_log("set aside for engine lab")
