"""Real processes are killed, frozen and restarted in mid-study."""

import signal
import time

from phantomfit_studies.life_cycle.workers import list_workers
from tests.services import alive, wait_for
from tests.studies.driving import results, undisturbed

LEASE = 10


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
    study = cluster.study(budget=24, delay_seconds=(1, 2))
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


def test_redis_loses_its_data_and_postgresql_is_down_for_longer_than_a_lease(
    cluster, redis, postgres
):
    cluster.lease(LEASE)
    study = cluster.study(budget=30, delay_seconds=(1, 2))
    server, worker = cluster.server(), cluster.worker("--slots", 3)
    worker.wait_for_log("listening to the broker")
    wait_for(lambda: cluster.now(study).running and redis.client().llen("phantomfit.builtin"))
    redis.stop()
    wait_for(lambda: "broker" in server.log or "Connection to broker lost" in worker.log)
    redis.start()
    # Celery moves each message that it takes into a sorted set.
    wait_for(lambda: "cmdstat_zadd" in redis.client().info("commandstats"), "Celery to take trials")

    ends_as_if_nothing_happened(cluster, study)

    study = cluster.study(budget=12, delay_seconds=(1, 2))
    trial = freeze_in_mid_trial(cluster, worker, study)
    postgres.stop()
    try:
        worker.process.send_signal(signal.SIGCONT)
        worker.wait_for_log("trying again")
        time.sleep(LEASE + 1)
    finally:
        postgres.start()
    ends_as_if_nothing_happened(cluster, study)
    # The result that waited for the database was kept, and not simulated again.
    assert cluster.trials(study)[trial.number].attempts == trial.attempts
    assert (server.process.poll(), worker.process.poll()) == (None, None)


def test_a_stalled_consumer_is_replaced_and_a_dead_coordinator_too(cluster):
    cluster.lease(LEASE / 2)
    server, worker = cluster.server(), cluster.worker("--slots", 2)
    worker.wait_for_log("listening to the broker")
    (consumer,) = worker.children("phantomfit_worker.consumer")
    consumer.suspend()
    wait_for(lambda: server.children("phantomfit_worker.service"), "the coordinator")[0].kill()

    study = cluster.study(budget=30, delay_seconds=(0.1, 0.1))
    worker.wait_for_log("no message came")
    wait_for(lambda: not alive([consumer]), "the stalled consumer to be replaced")
    wait_for(lambda: worker.log.count("listening to the broker") >= 2, "its successor")
    ends_as_if_nothing_happened(cluster, study)
