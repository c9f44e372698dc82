"""Which study a free slot goes to, and what becomes of trials on broken machines."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from sqlalchemy import text, update

from phantomfit_studies.access.projects import create_project
from phantomfit_studies.life_cycle import control, faults
from phantomfit_studies.life_cycle.claims import Claim, claim_slots
from phantomfit_studies.life_cycle.coordinator import Coordinator
from phantomfit_studies.life_cycle.dispatch import MOST_MESSAGES, dispatch
from phantomfit_studies.life_cycle.servers import note_step
from phantomfit_studies.life_cycle.workers import heartbeat, list_workers, register_worker
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.storage import schema
from phantomfit_studies.storage.changes import locked
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import get_study, list_trials
from phantomfit_studies.storage.tables import FaultRow, ServerRow, StudyRow, WorkerRow
from tests.studies.driving import claim, report, sound, start
from tests.studies.test_coordinator import CountingQueue

CRASH = Outcome("failed", reason="the simulator exited with status 1: a secret of this study")


def queued(database, count, **spec):
    return start(database, budget=count, batch_size=count, algorithm="random", **spec)


def fill(database, slots):
    """How many of so many free slots each study gets."""
    leases = claim_slots(database, Claim("w", ["builtin"], 600), range(slots)).leases
    assert [lease.trial.slot for lease in leases] == list(range(len(leases)))
    return Counter(lease.study.id for lease in leases)


def join(database, **hosts):
    for name, host in hosts.items():
        register_worker(
            database, name, kind="celery", engines=["builtin"], slots=1, lease_seconds=600
        )
        with database.write() as session:
            session.execute(update(WorkerRow).filter_by(name=name).values(host=host))


def reason(database, study):
    Coordinator(database, 600).step()
    return get_study(database, study.id).reason


def test_on_a_single_slot_a_late_small_study_takes_turns_with_a_large_one(database):
    large, small = queued(database, 80), queued(database, 3)
    order = []
    for _ in range(8):
        report(database, lease := claim(database))
        order.append(lease.study.id)
    assert order == [large.id, small.id] * 3 + [large.id] * 2


def test_projects_share_equally_and_priorities_count_within_one(database):
    create_project(database, "lab")
    first, second = queued(database, 30), queued(database, 30)
    assert fill(database, 8) == {first.id: 4, second.id: 4}
    theirs = queued(database, 12, project="lab", priority=-5)
    assert fill(database, 12) == {theirs.id: 10, first.id: 1, second.id: 1}
    control.set_priority(database, second.id, 1)
    assert fill(database, 10) == {theirs.id: 2, second.id: 8}
    assert fill(database, 100) == {second.id: 17, first.id: 25}


def test_racing_workers_stay_within_a_quota_of_slots(database):
    create_project(database, "lab", {"slots": 3})
    join(database, w="a")
    studies = [queued(database, 10, project="lab") for _ in range(4)]
    with ThreadPoolExecutor(6) as pool:
        held = list(filter(None, pool.map(lambda _: claim(database), range(18))))
    assert len(held) == 3
    assert dispatch(database, CountingQueue()) == 0
    unserved = next(it for it in studies if not sound(database, it).running)
    assert reason(database, unserved) == "project lab is using its whole quota of slots"
    report(database, held[0])
    free = queued(database, 5)
    given = fill(database, 10)
    assert (given[free.id], given.total()) == (5, 6)


def test_more_queued_points_than_a_query_has_parameters_hold_up_nobody(postgres):
    with closing(Database(postgres.new_database())) as database:
        schema.upgrade(database)
        large = queued(database, 1)
        copies = """
            INSERT INTO trials (study_id, number, revision, origin, parameters, point_digest,
                                state, attempts, queued_at, errors, lost_leases)
            SELECT study_id, n, revision + n, origin, parameters, n::text, state, 0, queued_at, 0, 0
            FROM trials, generate_series(1, 65999) n"""
        with database.write() as session:
            session.execute(text(copies))
            session.execute(update(StudyRow).values(budget=66000, queued=66000, revision=70000))
        small, queue = queued(database, 3), CountingQueue()
        Coordinator(database, 600, queue=queue, study_id=small.id).step()
        assert queue.messages == MOST_MESSAGES
        assert fill(database, 6) == {large.id: 3, small.id: 3}
        with locked(database, small.id) as locked_study:
            own = list_trials(database, small.id)[0].parameters
            assert len(locked_study.known([*({"x": n} for n in range(66000)), own])) == 1


def test_a_broken_host_fails_no_trial_and_is_set_aside_until_it_is_tried_again(database):
    study = queued(database, 6)
    join(database, good="a", **{f"bad{n}": "b" for n in range(4)})
    for name in ("bad0", "bad1", "bad2", "bad3"):
        while lease := claim(database, name):
            report(database, lease, CRASH)
    assert [trial.attempts for trial in list_trials(database, study.id)] == [1] * 6
    for _ in range(faults.SET_ASIDE_AFTER):
        assert not any(worker.set_aside for worker in list_workers(database))
        report(database, claim(database, "good"))

    join(database, newcomer="b")
    cause = "3 trials that failed on b then ran elsewhere (the simulator exited with status 1)"
    assert heartbeat(database, "newcomer").set_aside == {"builtin": cause}
    assert [it.name for it in list_workers(database) if not it.set_aside] == ["good"]
    heartbeat(database, "good", stopped=True)
    assert reason(database, study) == f"the workers with engine builtin are set aside: {cause}"

    with database.write() as session:
        session.execute(update(FaultRow).values(at=FaultRow.at - faults.SET_ASIDE_SECONDS))
    assert heartbeat(database, "bad0").set_aside == {}
    while lease := claim(database, "bad1"):
        report(database, lease)
    assert sound(database, study).completed == 6


def test_a_bad_point_fails_and_sets_nobody_aside(database):
    study, names = queued(database, 1), [f"w{n}" for n in range(20)]
    join(database, **{name: name for name in names})
    for name in names:
        if lease := claim(database, name):
            report(database, lease, CRASH)
    (trial,) = list_trials(database, study.id)
    assert (trial.state, trial.attempts) == ("failed", faults.MOST_FAILURES + 2)
    assert not any(worker.set_aside for worker in list_workers(database))


def test_a_server_of_another_release_sets_running_workers_aside(database):
    study = queued(database, 1)
    join(database, w="a")
    note_step(database, "server")
    assert heartbeat(database, "w").set_aside == {}
    with database.write() as session:
        session.execute(update(ServerRow).values(release="9.9"))
    assert "the server 9.9" in heartbeat(database, "w").set_aside["builtin"]
    assert "the server 9.9" in reason(database, study)
