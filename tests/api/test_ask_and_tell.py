import json
import time

import pytest

from phantomfit_studies.life_cycle.leases import expire_leases
from tests.api.driving import act, ask, ok, own_study, refused
from tests.api.serving import api_client


def strictly(response):
    """As a browser parses it: NaN and Infinity are not JSON."""
    assert response.status_code == 200, response.text
    return json.loads(response.text, parse_constant=pytest.fail)


def test_nan_and_infinity_break_no_response(database):
    told = ["[NaN, 1]", "[1, Infinity]", "[-Infinity, 1]", "[null, 1]", "[1e999, 1]", "[1e308, 1]"]
    told += ["[1e100, -1e100]", "[-1e100, 1e100]"]
    with api_client(database) as api:
        study = own_study(api, points=len(told))
        for number, objectives in enumerate(told):
            body = (
                f'{{"token": "{ask(api, study)["token"]}", "objectives": {objectives}, '
                '"details": {"residual": NaN, "log": "a\\u0000b\\ud800", "big": 1e999}}'
            )
            headers = {"Content-Type": "application/json"}
            strictly(api.post(f"{study}/trials/{number}/tell", content=body, headers=headers))
        trials = strictly(api.get(f"{study}/trials"))["items"]
        assert [it["state"] for it in trials] == ["infeasible"] * 6 + ["completed"] * 2
        assert trials[0]["reason"] == "objective f1 is nan"
        details = strictly(api.get(f"{study}/trials/0"))["details"]
        assert details == {"residual": None, "log": "ab?", "big": None}
        assert len(strictly(api.get(f"{study}/front"))["items"]) == 2
        assert strictly(api.get(f"{study}/hypervolume"))["items"][-1]["hypervolume"] > 1e199
        assert strictly(api.get(study))["state"] == "completed"


def test_a_late_result_is_ignored_and_a_repeated_one_stored_once(api, embedded):
    study = own_study(api, points=1)
    late = ask(api, study, lease_seconds=1, worker="slow")
    assert ask(api, study) is None
    while not expire_leases(embedded):
        time.sleep(0.1)
    current = ask(api, study, worker="quick")
    assert ok(act(api, study, late, "renew")) == {"ends_at": None}
    assert ok(act(api, study, current, "renew"))["ends_at"] >= current["ends_at"]
    assert not ok(act(api, study, late, "tell", objectives=[9, 9]))["accepted"]
    for objectives in ([1, 2], [3, 4]):
        receipt = ok(act(api, study, current, "tell", objectives=objectives))
        assert receipt["accepted"]
        assert (receipt["trial"]["objectives"], receipt["trial"]["worker"]) == ([1, 2], "quick")
    assert ok(api.post(f"{study}/ask")) == {"lease": None, "state": "completed"}


def test_a_refused_result_keeps_the_lease_and_a_release_frees_it(api):
    study = own_study(api, points=1)
    lease = ask(api, study)
    refused(act(api, study, lease, "tell", objectives=[1]), 422, "has 2 objectives")
    assert ok(act(api, study, lease, "release"))["trial"]["state"] == "queued"
    assert ask(api, study)["trial"]["number"] == 0


def test_endless_failures_halt_the_study_with_their_cause(api):
    study, attempts = own_study(api, points=50), 0
    while lease := ask(api, study):
        ok(act(api, study, lease, "tell", status="failed", reason="no licence"))
        attempts += 1
    halted = ok(api.get(study))
    assert (halted["state"], attempts) == ("halted", 15)
    assert "no licence" in halted["reason"]


def test_a_study_that_workers_run_cannot_be_asked(api):
    ok(api.post("/v1/studies", json={"problem": "zdt1"}), 201)
    refused(api.post("/v1/studies/1/ask"), 409, "needs engine external")
