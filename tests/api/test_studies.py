import pytest

from tests.api.driving import evaluate, ok, own_study, refused
from tests.api.serving import api_client

pytestmark = pytest.mark.quick


def test_a_study_is_paused_resumed_extended_cancelled_and_deleted(database):
    with api_client(database) as api:
        created = api.post("/v1/studies", json={"problem": "zdt1", "budget": 20, "seed": 3})
        study = created.headers["location"]
        assert ok(api.get(study)) == ok(created, 201)
        for verb, state in (("pause", "paused"), ("pause", "paused"), ("resume", "running")):
            assert ok(api.post(f"{study}/{verb}"))["state"] == state
        assert ok(api.post(f"{study}/extend", json={"budget": 30}))["budget"] == 30
        refused(api.post(f"{study}/extend", json={"budget": 10}), 409, "cannot shrink")
        assert ok(api.post(f"{study}/cancel"))["state"] == "cancelled"
        refused(api.post(f"{study}/resume"), 409, "is cancelled")
        ok(api.delete(study), 204)
        refused(api.get(study), 404, "there is no study")
        refused(api.get(f"/v1/studies/{10**30}/trials?since={10**30}"), 404)


def test_an_idempotency_key_makes_one_study(api):
    def create(budget):
        body = {"problem": "zdt1", "budget": budget}
        return api.post("/v1/studies", json=body, headers={"Idempotency-Key": "monday"})

    assert ok(create(5), 201)["id"] == ok(create(5), 201)["id"]
    refused(create(6), 409, "another request")
    assert len(ok(api.get("/v1/studies"))["items"]) == 1


def test_the_list_is_paged_and_filtered(api):
    studies = [own_study(api) for _ in range(3)]
    ok(api.post(f"{studies[1]}/pause"))

    def ids(query):
        page = ok(api.get(f"/v1/studies?{query}"))
        return [study["id"] for study in page["items"]], page["more"]

    assert ids("limit=2") == ([3, 2], True)
    assert ids("limit=2&before=2") == ([1], False)
    assert ids("state=paused") == ([2], False)


def test_parameters_are_fixed_narrowed_picked_and_inherited(api):
    first = own_study(api, points=4)
    evaluate(api, first, (1, 4), (2, 3), (3, 2), (4, 1))
    second = own_study(api, fixed={"y": 0.5}, bounds={"x": [0.4, 1]}, start_from=1)
    assert [(it["low"], it["high"]) for it in ok(api.get(second))["variables"]] == [
        (0.4, 1),
        (0.5, 0.5),
    ]
    assert [it["objectives"] for it in ok(api.get(f"{second}/front"))["items"]] == [[3, 2], [4, 1]]
    (trial,) = ok(api.post(f"{second}/trials", json={"points": [{"x": 0.9}]}), 201)["items"]
    assert (trial["parameters"], trial["origin"]) == ({"x": 0.9, "y": 0.5}, "user")
    refused(api.post(f"{second}/trials", json={"points": [{"x": 0.1}]}), 422, "outside its range")
    refused(api.post(f"{second}/trials", json={"points": [{"x": 0.8}]}), 409, "no room")
    ok(api.post(f"{second}/trials", json={"points": [{"x": 0.8}], "extend": True}), 201)
    assert ok(api.get(second))["budget"] == 2


def test_the_chosen_trial_and_its_note_are_kept(api):
    study = own_study(api, points=2)
    evaluate(api, study, (1, 2))
    ok(api.put(f"{study}/chosen", json={"trial": 0, "note": "<b>good</b> fundus"}))
    kept = ok(api.get(study))
    assert (kept["chosen_trial"], kept["chosen_note"]) == (0, "<b>good</b> fundus")
    refused(api.put(f"{study}/chosen", json={"trial": 1}), 409, "is queued")
    refused(api.put(f"{study}/chosen", json={"trial": 7}), 404)
    assert ok(api.delete(f"{study}/chosen"))["chosen_note"] is None


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        ("{", 422, "not JSON"),
        ("[" * 100_000, 400, ""),
        ("{}", 422, "exactly one of"),
        ('{"problem": "zdt1", "budgit": 3}', 422, "budgit: there is no such field"),
        ('{"problem": "zdt1", "budget": NaN}', 422, "budget"),
        ('{"problem": "zdt1", "fixed": {"x1": Infinity}}', 422, "fixed.x1"),
        ('{"problem": "zdt1", "\\ud800": 1}', 422, ""),
        ('{"problem": "zdt1", "options": {"\\ud800": NaN}}', 422, ""),
        ('{"problem": "zdt9"}', 422, "choose from"),
        ('{"problem": "os.system"}', 422, "unknown problem"),
        ('{"problem": "zdt1", "algorithm": "os.path"}', 422, "unknown algorithm"),
        ('{"problem": "zdt1", "engine": "module:function"}', 422, "engine"),
        ('{"problem": "zdt1", "engine": "/bin/true"}', 422, "engine"),
        ('{"case_id": 5}', 404, "there is no case 5"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_request_is_a_problem_that_names_the_cause(api, body, status, cause):
    headers = {"Content-Type": "application/json"}
    refused(api.post("/v1/studies", content=body, headers=headers), status, cause)
    assert ok(api.get("/v1/studies"))["items"] == []


def test_a_forgotten_content_type_is_named(api):
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    response = api.post("/v1/studies", content='{"problem": "zdt1"}', headers=form)
    refused(response, 422, "Content-Type: application/json")


def test_unknown_routes_and_methods_are_problems_too(api):
    refused(api.get("/v1/nothing"), 404)
    refused(api.put("/v1/studies"), 405)
