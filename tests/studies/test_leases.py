import json
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from phantomfit_common.errors import InputError
from phantomfit_studies.life_cycle import control, leases
from phantomfit_studies.life_cycle.workers import heartbeat, register_worker
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.storage.queries import get_trial, list_trials, trial_details, trial_nodes
from tests.studies.driving import claim, finish, propose, report, sound, start

CRASH = Outcome("failed", reason="no plugin")
OVER = -1  # a lease that has already run out


def test_a_trial_is_claimed_once_however_many_try(database):
    study = start(database)
    with ThreadPoolExecutor(6) as pool:
        claims = list(pool.map(lambda n: claim(database, f"w{n}"), range(30)))
    assert sorted(lease.trial.number for lease in claims if lease) == list(range(10))
    assert claim(database) is None
    assert sound(database, study).running == 10


def test_a_worker_gets_only_its_engines(database):
    start(database, engine="lab")
    assert claim(database) is None
    assert leases.claim(database, "w", ["builtin", "lab"], 60).study.engine == "lab"


def test_a_dead_workers_trial_runs_again_and_its_late_result_is_ignored(database):
    study = start(database)
    late, healthy = claim(database, "late", OVER), claim(database, "healthy")
    assert leases.expire_leases(database) == 1
    assert "late stopped answering" in get_trial(database, study.id, 0).reason
    assert leases.renew(database, late.trial.id, late.token) is None
    assert leases.renew(database, healthy.trial.id, healthy.token) >= healthy.ends_at

    again = claim(database, "second")
    assert (again.trial.id, again.trial.attempts) == (late.trial.id, 2)
    assert not report(database, late, Outcome("completed", [9, 9]))
    assert not leases.release(database, late.trial.id, late.token)
    assert report(database, again, Outcome("completed", [1, 2]))
    assert not report(database, late, Outcome("completed", [9, 9]))
    trial = get_trial(database, study.id, 0)
    assert (trial.objectives, trial.worker, trial.reason) == ([1, 2], "second", None)


def test_a_result_counts_while_its_lease_has_not_been_taken_back(database):
    study = start(database)
    assert report(database, claim(database, seconds=OVER))
    assert leases.expire_leases(database) == 0
    assert sound(database, study).completed == 1


def test_a_result_sent_twice_is_stored_once(database):
    study = start(database)
    lease = claim(database)
    assert report(database, lease, Outcome("completed", [1, 2]))
    assert report(database, lease, Outcome("completed", [3, 4]))
    assert get_trial(database, study.id, 0).objectives == [1, 2]
    assert sound(database, study).completed == 1


def test_handing_back_never_fails_a_trial(database):
    study = start(database, budget=1)
    for _ in range(leases.MAX_LOST_LEASES + 1):
        lease = claim(database)
        assert leases.release(database, lease.trial.id, lease.token)
    assert finish(database, study).completed == 1


def test_a_crashing_point_fails_and_is_not_proposed_again(database):
    study = start(database)
    for _ in range(leases.MAX_ERRORS):
        lease = claim(database)
        assert lease.trial.number == 0
        report(database, lease, CRASH)
    study = finish(database, study)
    assert (study.state, study.completed, study.failed) == ("completed", 19, 1)
    assert get_trial(database, study.id, 0).reason == "no plugin"

    control.resume_study(database, study.id)
    assert finish(database, study).completed == 20


def test_a_point_that_kills_its_workers_fails(database):
    study = start(database)
    for _ in range(leases.MAX_LOST_LEASES):
        assert claim(database, seconds=OVER).trial.number == 0
        leases.expire_leases(database)
    assert get_trial(database, study.id, 0).state == "failed"


@pytest.mark.parametrize(("budget", "failed"), [(100, 5), (2, 2)])
def test_endless_failures_halt_the_study_and_cost_no_budget(database, budget, failed):
    study = finish(database, start(database, budget=budget), CRASH)
    assert (study.state, study.failed) == ("halted", failed)
    assert "no plugin" in study.reason

    control.resume_study(database, study.id)
    study = finish(database, study)
    assert (study.state, study.completed, study.reason) == ("completed", budget, None)


def test_a_broken_worker_leaves_what_it_failed_to_a_healthy_one(database):
    study = start(database)
    for name in ("broken", "healthy"):
        register_worker(
            database, name, kind="celery", engines=["builtin"], slots=1, lease_seconds=600
        )
    while lease := claim(database, "broken"):
        report(database, lease, CRASH)
    assert {trial.attempts for trial in list_trials(database, study.id)} == {1}
    assert sound(database, study).queued == 10

    heartbeat(database, "healthy", stopped=True)
    assert claim(database, "broken")


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf, 1e308])
def test_objectives_that_are_not_finite_make_a_trial_infeasible(database, value):
    study = start(database)
    details = {"a\0": [math.nan, np.float32(2), np.array([math.inf])], "text": "\ud800\0!"}
    report(database, claim(database), Outcome("completed", [1, value], None, math.nan, details))
    trial = get_trial(database, study.id, 0)
    assert (trial.state, trial.objectives) == ("infeasible", None)
    assert "f2" in trial.reason
    assert math.isfinite(trial.seconds)
    stored = json.dumps(trial_details(database, trial), allow_nan=False)
    assert stored == '{"a": [null, 2.0, [null]], "text": "?!"}'


def test_the_wrong_number_of_objectives_changes_nothing(database):
    study = start(database)
    lease = claim(database)
    with pytest.raises(InputError, match="2 objectives"):
        report(database, lease, Outcome("completed", [1]))
    assert report(database, lease)
    assert sound(database, study).completed == 1


def test_nodes_are_stored_exactly_and_replace_a_failed_attempts_log(database):
    study = start(database)
    nodes = np.random.default_rng(0).normal(size=(50, 3))
    report(database, claim(database), Outcome("failed", details={"log": "boom"}))
    assert trial_details(database, get_trial(database, study.id, 0)) == {"log": "boom"}
    report(database, claim(database), Outcome("completed", [0, 1], nodes=nodes))
    trial = get_trial(database, study.id, 0)
    assert np.array_equal(trial_nodes(database, trial), nodes)
    assert trial_details(database, trial) == {}


def test_infeasible_trials_use_budget_and_never_halt(database):
    study = finish(database, start(database), Outcome("infeasible", reason="inverted"))
    assert (study.state, study.infeasible) == ("completed", 20)
    assert not propose(database, study)
