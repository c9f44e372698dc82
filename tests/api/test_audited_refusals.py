"""Which project's audit log a refused request is entered in, and how often."""

import pytest
from fastapi import Request

from phantomfit_api.gate import auditor
from phantomfit_api.gate.limits import MB, Limits
from phantomfit_studies.access import projects
from phantomfit_studies.access.audit import read_audit
from phantomfit_studies.errors import ConflictError
from phantomfit_studies.life_cycle import control
from phantomfit_studies.states import Role
from tests.api.driving import own_study, refused
from tests.api.serving import api_client
from tests.api.test_projects import SPEC, add_case, guarded, token


@pytest.fixture(autouse=True)
def entries_are_stored_before_the_answer(monkeypatch):
    monkeypatch.setattr(auditor, "WAIT_SECONDS", 100)


def requests_in(database, project):
    """The project's entries for requests, oldest first."""
    return [it for it in read_audit(database, [project], limit=1000)[::-1] if it.token_id]


@pytest.mark.parametrize("role", [Role.OWNER, Role.VIEWER])
def test_nothing_of_an_outsider_reaches_a_projects_log(api, embedded, role):
    study = own_study(api, points=1)
    add_case(embedded)
    routes, before = guarded(api), requests_in(embedded, "default")
    outsider = token(embedded, "eve", lab=role)
    for route in routes:
        api.request(*route, headers=outsider)
    api.get(f"{study}/call-this-number", headers=outsider)
    api.post(f"{study}/pause", content=bytes(3 * MB), headers=outsider)
    for spec in ({"case_id": 1}, SPEC | {"start_from": 1}, SPEC | {"project": "default"}):
        api.post("/v1/studies", json=spec, headers=outsider)
    api.post("/v1/cases", files={"file": b""}, data={"project": "default"}, headers=outsider)
    assert requests_in(embedded, "default") == before


def test_the_outsiders_own_log_has_the_refusal_and_does_not_say_what_exists(api, embedded):
    study, outsider = own_study(api), token(embedded, "eve", lab=Role.OWNER)
    for address in (study, "/v1/studies/99") * 2:
        refused(api.get(address, headers=outsider), 404)
    assert [(it.who, it.what, it.status, it.study_id) for it in requests_in(embedded, "lab")] == [
        ("eve", f"GET {study}", 404, None),
        ("eve", "GET /v1/studies/99", 404, None),
    ]


@pytest.mark.parametrize("project", ["lab", "default"])
def test_refusals_with_ever_new_paths_do_not_flood_the_log(api, embedded, monkeypatch, project):
    monkeypatch.setattr(auditor, "MOST_REFUSALS", 3)
    study, caller = own_study(api), token(embedded, "eve", **{project: Role.VIEWER})

    def entered():
        return [it.what for it in requests_in(embedded, project) if it.who == "eve"]

    for number in range(10):
        refused(api.get(f"{study}/text-{number}", headers=caller), 404)
    refused(api.delete(study, headers=caller), 403)
    assert entered() == [
        f"GET {study}/text-0",
        f"GET {study}/text-1",
        f"GET {study}/text-2 (further refusals like this are left out for up to ten minutes)",
        f"DELETE {study}",
    ]
    monkeypatch.setattr(auditor, "REPEAT_SECONDS", -1)
    refused(api.get(f"{study}/later", headers=caller), 404)
    assert entered()[-1] == f"GET {study}/later"


def test_each_refused_study_upload_and_job_is_entered(embedded):
    member, viewer = (token(embedded, it, lab=it) for it in (Role.MEMBER, Role.VIEWER))
    projects.set_quotas(embedded, "lab", {"trials": 1})
    expected = []
    with api_client(embedded, limits=Limits(max_request_mb=1, max_upload_mb=2)) as api:

        def attempt(path, status, caller=member, **body):
            refused(api.post(path, headers=caller, **body), status)
            expected.append(("viewer" if caller is viewer else "member", f"POST {path}", status))

        attempt("/v1/studies", 409, json=SPEC)
        attempt("/v1/studies", 422, json={"budget": -1})
        attempt("/v1/studies", 422, json={"problem": "none such"})
        attempt("/v1/studies", 404, json={"case_id": 7})
        attempt("/v1/studies", 413, content=iter([bytes(2 * MB)]))  # of no declared length
        attempt("/v1/cases", 422, files={"file": b"not a zip"})
        for path in ("/v1/studies", "/v1/cases", "/v1/jobs"):
            attempt(path, 403, viewer)
            attempt(path, 413, content=bytes(3 * MB))
        refused(api.post("/v1/jobs", content=bytes(3 * MB)), 413, "PHANTOMFIT_MAX_UPLOAD_MB")
    assert [(it.who, it.what, it.status) for it in requests_in(embedded, "lab")] == expected


@pytest.mark.parametrize(
    ("named", "entered_in"),
    [("lab", {"lab"}), (None, {"lab", "ward"}), ("default", {"lab", "ward"})],
)
def test_a_refusal_goes_to_the_project_that_the_route_names(api, embedded, named, entered_in):
    def refuse(request: Request):
        request.state.project = named
        raise ConflictError("the quota is used up")

    api.app.router.routes.clear()
    api.app.post("/v1/studies")(refuse)
    caller = token(embedded, lab=Role.MEMBER, ward=Role.MEMBER)
    refused(api.post("/v1/studies", headers=caller), 409)
    assert {it.project for it in read_audit(embedded) if it.status == 409} == entered_in


def test_a_request_that_breaks_the_server_is_entered(api, embedded, monkeypatch):
    monkeypatch.setattr(control, "create_study", lambda *_, **__: 1 / 0)
    refused(api.post("/v1/studies", json=SPEC), 500)
    assert [(it.what, it.status) for it in requests_in(embedded, "default")] == [
        ("POST /v1/studies", 500)
    ]
