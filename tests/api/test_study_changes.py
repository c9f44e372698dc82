"""Searching the studies, continuing one, and refusing a change that was made on old knowledge."""

import pytest

from phantomfit_studies.storage.changes import locked
from phantomfit_studies.storage.records import Verdict
from phantomfit_studies.storage.tables import CaseRow
from tests.api.driving import evaluate, ok, own_study, refused
from tests.api.serving import api_client


@pytest.fixture
def api(database):
    with api_client(database) as client:
        yield client


def test_studies_are_found_by_name_case_id_verdict_and_project(api, database):
    for name in ("Left 50%", "left_b", "right"):
        own_study(api, name=name)
    case = CaseRow(digest="d", name="P-77", initial_dice={}, created_at=0, archive=b"", phantom=b"")
    with locked(database, 3) as it:
        it.session.add(case)
        it.session.flush()
        it.study.case_id, it.study.verdict = case.id, Verdict("poor", [], 0, False)._asdict()

    def found(**params):
        return [it["id"] for it in ok(api.get("/v1/studies", params=params))["items"]]

    searches = {"LEFT": [2, 1], "50 left": [1], "%": [1], "_": [2], "2": [2], "p-77": [3]}
    assert {it: found(search=it) for it in searches} == searches
    assert found(search="no\0such") == found(search="9" * 99) == []
    assert (found(verdict="poor"), found(verdict="good")) == ([3], [])
    assert (found(project="default"), found(project="other")) == ([3, 2, 1], [])
    refused(api.get("/v1/studies?verdict=fine"), 422)


def test_a_choice_or_an_extension_may_name_what_it_expects(api):
    study = own_study(api, points=2)
    evaluate(api, study, (0, 1), (1, 0))
    seen = {"expected_choice": ok(api.get(study))["choice_tag"]}
    for _ in range(2):  # A request that is sent again does not conflict with itself.
        ok(api.put(f"{study}/chosen", json={"trial": 0, "note": "a"}, params=seen))
    refused(api.put(f"{study}/chosen", json={"trial": 0, "note": "b"}, params=seen), 409, "changed")
    refused(api.delete(f"{study}/chosen", params=seen), 409, "changed")
    assert ok(api.get(study))["chosen_note"] == "a"

    body = {"budget": 5, "expected_budget": 2}
    assert ok(api.post(f"{study}/extend", json=body))["budget"] == 5
    refused(api.post(f"{study}/extend", json=body), 409, "from 2 to 5")


def test_a_cancelled_study_is_continued_once_for_each_key(api):
    study = own_study(api, points=3, seed=5)
    evaluate(api, study, (0, 1), None)
    request = {"json": {"budget": 4}, "headers": {"Idempotency-Key": "once"}}
    refused(api.post(f"{study}/continue", **request), 409, "is running")
    ok(api.post(f"{study}/cancel"))
    new = ok(api.post(f"{study}/continue", **request), 201)
    assert [new[it] for it in ("state", "inherited", "budget", "seed")] == ["running", 2, 4, 5]
    assert ok(api.post(f"{study}/continue", **request), 201)["id"] == new["id"]
    refused(api.post(f"{study}/continue", **request | {"json": {"budget": 9}}), 409, "key")
