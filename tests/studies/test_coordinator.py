import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sqlalchemy import event, update

from phantomfit_studies.life_cycle import control, coordinator, leases, proposer
from phantomfit_studies.life_cycle.coordinator import Coordinator
from phantomfit_studies.life_cycle.dispatch import dispatch
from phantomfit_studies.life_cycle.workers import heartbeat, list_workers, register_worker
from phantomfit_studies.search_space.spec import StudySpec
from phantomfit_studies.storage.queries import get_study, list_trials, poll_trials
from phantomfit_studies.storage.tables import TrialRow, WorkerRow
from tests.studies.driving import claim, finish, propose, report, results, sound, start, undisturbed


class CountingQueue:
    messages = 0

    def send(self, engine, count):
        self.messages += count

    def backlog(self, engine):
        return self.messages


def use_algorithm(monkeypatch, function):
    algorithm = type("Algorithm", (), {"propose": staticmethod(function)})
    monkeypatch.setattr(proposer, "create_algorithm", lambda *_, **__: algorithm)


def test_racing_coordinators_and_workers_give_the_trials_of_one(database):
    spec = StudySpec(problem="zdt1", budget=45, seed=3, dimensions=3)
    study = control.create_study(database, spec)
    seen, pause = {}, threading.Event()

    def running():
        return not pause.wait(0.01) and get_study(database, study.id).state == "running"

    def coordinate():
        mine = Coordinator(database, 60)
        while running():
            mine.step()

    def work():
        while running():
            if lease := claim(database):
                report(database, lease)

    def poll():
        page = poll_trials(database, study.id, limit=3)
        while page.items or page.study.state == "running":
            seen.update({trial.number: trial for trial in page.items})
            pause.wait(0.01)
            page = poll_trials(database, study.id, since=page.cursor, limit=3)

    with ThreadPoolExecutor(6) as pool:
        for job in [pool.submit(it) for it in (coordinate, coordinate, work, work, work, poll)]:
            job.result()
    assert sound(database, study).completed == 45
    assert results(database, study) == undisturbed(budget=45, seed=3, dimensions=3)
    assert seen == {trial.number: trial for trial in list_trials(database, study.id)}


def test_the_next_batch_waits_for_the_last_unless_batches_overlap(database):
    for overlap in (False, True):
        study = start(database, overlap=overlap, budget=25, algorithm="random")
        assert not propose(database, study)
        while claim(database, study_id=study.id) or propose(database, study):
            pass
        assert sound(database, study).running == (25 if overlap else 10)


def test_no_lock_is_held_while_proposing_and_a_stale_batch_is_dropped(database, monkeypatch):
    study = control.create_study(database, StudySpec(problem="zdt1", dimensions=2, budget=10))

    def interrupted(history, count):
        control.queue_points(database, study.id, [{"x1": 0, "x2": 0}])
        return np.random.default_rng(0).random((count, 2))

    use_algorithm(monkeypatch, interrupted)
    assert not propose(database, study)
    assert sound(database, study).planned == 1


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda history, count: 1 / 0, "ZeroDivisionError"),
        (lambda history, count: np.full((count, 10), np.nan), "outside the bounds"),
        (lambda history, count: np.zeros((count, 10)), "no new point"),
        (lambda history, count: np.zeros(2**55), "ran out of memory"),
    ],
)
def test_a_faulty_algorithm_halts_its_study(database, monkeypatch, function, cause):
    use_algorithm(monkeypatch, function)
    study = finish(database, start(database))
    assert study.state == "halted"
    assert cause in study.reason


def test_messages_are_sent_again_only_when_the_queue_has_lost_some(database):
    study, queue = start(database), CountingQueue()
    assert [dispatch(database, queue) for _ in range(2)] == [10, 0]
    queue.messages -= 2
    claim(database)
    assert dispatch(database, queue) == 1

    control.pause_study(database, study.id)
    queue.messages = 0
    assert dispatch(database, queue) == 0
    control.resume_study(database, study.id)
    assert dispatch(database, queue) == 9


def test_after_an_outage_workers_get_time_to_renew(database, monkeypatch):
    monkeypatch.setattr(coordinator, "HOUSEKEEPING_SECONDS", 0)
    study = start(database)
    claim(database, seconds=-1)
    returning = Coordinator(database, 600)
    returning.extend_leases_after_outage()
    returning.step()
    assert sound(database, study).running == 1
    Coordinator(database, 600).step()
    assert sound(database, study).running == 0


def test_workers_are_judged_by_their_claims_and_a_study_says_why_it_waits(database):
    study = start(database, engine="lab")

    def observe():
        Coordinator(database, 600).step()
        states = {worker.name: worker.state for worker in list_workers(database)}
        return states.get("w"), get_study(database, study.id).reason

    def age(*columns):
        with database.write() as session:
            for column in columns:
                session.execute(update(column.class_).values({column: column - 1000}))

    nobody = "no worker with engine lab is running"
    register_worker(database, "o", kind="celery", engines=["sofa"], slots=1, lease_seconds=600)
    assert observe() == (None, nobody)
    register_worker(database, "w", kind="celery", engines=["lab"], slots=1, lease_seconds=600)
    assert observe() == ("idle", None)
    age(WorkerRow.started_at, TrialRow.queued_at)
    assert observe() == ("stalled", "the workers with engine lab are not taking trials")
    leases.claim(database, "w", ["lab"], 600)
    age(WorkerRow.last_claim_at)
    assert observe() == ("busy", None)
    age(WorkerRow.last_seen_at)
    assert observe() == ("lost", nobody)
    heartbeat(database, "w", stopped=True)
    assert observe() == ("stopped", nobody)


def test_a_poll_takes_two_queries_and_one_when_nothing_is_new(database):
    study, statements = finish(database, start(database)), []
    event.listen(database.engine, "before_cursor_execute", lambda *call: statements.append(call[2]))
    page = poll_trials(database, study.id)
    assert (len(page.items), page.more, len(statements)) == (20, False, 2)
    assert poll_trials(database, study.id, since=page.cursor).items == []
    assert len(statements) == 3
