"""Studies of a user's own variables that are not plain reals, or that have constraints."""

import csv
import io

import pytest

from tests.api.driving import act, ask, evaluate, ok, own_study, refused

MIXED = [
    {"name": "rate", "low": 0.001, "high": 1000, "log": True},
    {"name": "layers", "low": 1, "high": 9, "integer": True},
    {"name": "solver", "choices": ["direct", "cg"]},
]
POINT = {"rate": 0.5, "layers": 3, "solver": "cg"}


def mixed_study(api, **spec):
    body = {"variables": MIXED, "constraints": ["strain"], "budget": 3, **spec}
    return f"/v1/studies/{ok(api.post('/v1/studies', json=body), 201)['id']}"


def test_a_constraint_decides_feasibility_and_its_value_is_kept(api):
    study = mixed_study(api, points=[POINT | {"layers": it} for it in (3, 4, 5)])
    lease = ask(api, study)
    assert lease["trial"]["discrete"] == {"layers": 3, "solver": "cg"}
    refused(act(api, study, lease, "tell", objectives=[1, 2]), 422, "1 constraints (strain)")
    wrong = act(api, study, lease, "tell", objectives=[1], constraints=[2, 3])
    refused(wrong, 422, "the result has 2")
    ok(act(api, study, lease, "tell", objectives=[0, 0], constraints=[0.25]))
    evaluate(api, study, [1, 2, 0], [0, 0, None])

    broken, met, unknown = ok(api.get(f"{study}/trials"))["items"]
    assert (broken["state"], broken["reason"]) == ("infeasible", "above 0: strain is 0.25")
    assert (broken["objectives"], broken["outputs"]["strain"]) == (None, 0.25)
    assert (met["objectives"], unknown["reason"]) == ([1, 2], "constraint strain is nan")
    assert [it["number"] for it in ok(api.get(f"{study}/front"))["items"]] == [1]
    rows = csv.DictReader(io.StringIO(api.get(f"{study}/exports/trials.csv").text))
    assert [(it["f2"], it["strain"], it["layers"], it["solver"]) for it in rows] == [
        ("0.0", "0.25", "3", "cg"),
        ("2.0", "0.0", "4", "cg"),
        ("", "", "5", "cg"),
    ]

    heir = mixed_study(api, start_from=int(study.rpartition("/")[2]), fixed={"solver": "cg"})
    assert ok(api.get(f"{heir}/trials/0"))["outputs"] == broken["outputs"]


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ({"variables": [{"name": "x", "low": 0, "high": 1, "log": True}]}, "above 0"),
        ({"variables": [{"name": "x", "low": 0, "high": 1.5, "integer": True}]}, "whole"),
        ({"variables": [{"name": "x", "choices": ["a", "b"], "low": 0}]}, "takes no range"),
        ({"variables": [{"name": "x", "choices": ["a", "a"]}]}, "twice"),
        ({"variables": [{"name": "x"}]}, "needs low and high"),
        ({"points": [POINT | {"layers": 2.5}]}, "not a whole number"),
        ({"points": [POINT | {"solver": "lu"}]}, "none of direct, cg"),
        ({"points": [POINT | {"rate": "fast"}]}, "not a number"),
        ({"bounds": {"solver": [0, 1]}}, "cannot be narrowed"),
        ({"constraints": ["f1"]}, "named twice"),
        ({"algorithm": "nsga2"}, "cannot handle categorical variables"),
    ],
)
def test_bad_declarations_are_refused(api, spec, cause):
    refused(api.post("/v1/studies", json={"variables": MIXED, **spec}), 422, cause)


def test_a_study_that_never_gets_numbers_halts_once(api):
    study = own_study(api, points=52)
    evaluate(api, study, *[None] * 50)
    halted = ok(api.get(study))
    assert halted["state"] == "halted"
    assert "none of its first 50 trials gave numbers" in halted["reason"]
    ok(api.post(f"{study}/resume"))
    evaluate(api, study, None, None)
    assert ok(api.get(study))["state"] == "completed"
