"""Several groups on one server: what each token sees, may do and leaves in the audit log."""

import json
import re
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from sqlalchemy import text, update
from typer.testing import CliRunner

from phantomfit.cli import build_app
from phantomfit_anatomy.synthetic import write_synthetic_case
from phantomfit_api.gate import auditor, rates
from phantomfit_common.errors import InputError
from phantomfit_studies.access import projects, tokens
from phantomfit_studies.life_cycle.jobs.control import NewJob, submit_job
from phantomfit_studies.states import Role
from phantomfit_studies.storage.tables import CaseRow, TokenRow
from tests.api.driving import VARIABLES, ok, own_study, refused
from tests.api.serving import api_client, bearer, zipped
from tests.api.test_access import operations

OF_THE_SERVER = {"/v1/workers", "/v1/catalog", "/v1/me", "/metrics"}
SPEC = {"variables": VARIABLES, "budget": 10}


def token(database, name="bob", **roles):
    for project in roles.keys() - {it.name for it in projects.list_projects(database)}:
        projects.create_project(database, project)
    return bearer(tokens.create_token(database, name, projects=roles))


def add_case(database, digest="d"):
    """A case of the default project. Nothing here may get as far as its geometry."""
    row = CaseRow(
        digest=digest, name="secret", initial_dice={}, created_at=0, archive=b"", phantom=b""
    )
    with database.write() as session:
        session.add(row)


def guarded(api):
    return [(method, path) for method, path, it in operations(api) if "security" in it]


def test_every_route_hides_another_projects_things_and_refuses_an_expired_token(database):
    with api_client(database) as api:
        other = token(database, lab=Role.OWNER)
        routes = guarded(api)
        about_one = [(method, path) for method, path in routes if re.search(r"/\d", path)]
        assert len(about_one) > 30
        absent = [api.request(*route, headers=other).json() for route in about_one]
        study = own_study(api, points=2, name="secret")
        add_case(database)
        assert submit_job(database, "default", NewJob("dose", "secret", {})) == 1
        assert {path for _, path in about_one} >= {"/v1/jobs/1", "/v1/jobs/1/artifacts/1"}
        before = ok(api.get(study))  # which also fills the cache of polls

        for route, as_if_absent in zip(about_one, absent, strict=True):
            refused(response := api.request(*route, headers=other), 404)
            assert response.json() == as_if_absent
        for spelling in ("01", "+1", "1.0", "%201", "1%0A", "%31"):
            ok(api.get(f"/v1/studies/{spelling}"))
            refused(api.get(f"/v1/studies/{spelling}", headers=other), 404)
        for spec in ({"case_id": 1}, SPEC | {"start_from": 1}, SPEC | {"project": "default"}):
            refused(api.post("/v1/studies", json=spec, headers=other), 404, "there is no")
        upload = {"files": {"file": b""}, "data": {"project": "default"}}
        refused(api.post("/v1/cases", headers=other, **upload), 404, "no project")
        refused(api.get("/v1/audit?project=default", headers=other), 404, "no project")
        for method, path in set(routes) - set(about_one):
            if method == "get":
                answer = api.get(path, headers=other)
                assert answer.status_code == 200
                assert "secret" not in answer.text
                assert path in OF_THE_SERVER or "default" not in answer.text, path
        assert ok(api.get(study)) == before
        assert ok(api.get("/v1/jobs/1"))["state"] == "queued"

        expiring = bearer(tokens.create_token(database, "guest", expires_in=3600))
        ok(api.get(study, headers=expiring))
        with database.write() as session:
            session.execute(update(TokenRow).values(expires_at=TokenRow.expires_at - 3601))
        for route in routes:
            refused(api.request(*route, headers=expiring), 401, "expired")


def test_a_flood_gets_429_on_every_route_while_others_are_served(api, embedded, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 1000.0)
    monkeypatch.setattr(rates, "time", clock)
    study = own_study(api)
    flood = bearer(tokens.create_token(embedded, "flood", requests_per_second=2))
    with ThreadPoolExecutor(8) as pool:
        statuses = list(pool.map(lambda _: api.get(study, headers=flood).status_code, range(40)))
    assert sorted(statuses) == [200] * 10 + [429] * 30
    for route in guarded(api):
        refused(response := api.request(*route, headers=flood), 429, "2 requests a second")
        assert response.headers["retry-after"] == "1"
        ok(api.get(study))
    clock.monotonic = lambda: 1001.0
    assert [api.get(study, headers=flood).status_code for _ in range(3)] == [200, 200, 429]


def test_a_role_holds_in_its_own_project_only(api, embedded):
    mixed = token(embedded, default=Role.VIEWER, lab=Role.MEMBER)
    theirs = own_study(api, points=1)
    add_case(embedded)
    submit_job(embedded, "default", NewJob("dose", "theirs", {}))
    for method, path in guarded(api):
        if path.endswith("/validation"):  # which only reads, and so gets as far as its form
            refused(api.request(method, path, headers=mixed), 422)
        elif method != "get" and "/1" in path:
            refused(api.request(method, path, headers=mixed), 403, "where this token is viewer")
    ok(api.get(theirs, headers=mixed))
    refused(api.post("/v1/studies", json={"case_id": 1}, headers=mixed), 403, "member")
    copied = SPEC | {"start_from": 1, "project": "lab"}
    refused(api.post("/v1/studies", json=copied, headers=mixed), 422, "of project default")

    own = ok(api.post("/v1/studies", json=SPEC, headers=mixed), 201)
    assert own["project"] == "lab"
    ok(api.post(f"/v1/studies/{own['id']}/pause", headers=mixed))
    refused(api.delete(f"/v1/studies/{own['id']}", headers=mixed), 403, "owner")
    tokens.set_role(embedded, "bob", "lab", Role.OWNER)
    ok(api.delete(f"/v1/studies/{own['id']}", headers=mixed), 204)
    tokens.set_role(embedded, "bob", "default", None)
    refused(api.get(theirs, headers=mixed), 404)

    both = token(embedded, lab=Role.MEMBER, ward=Role.MEMBER)
    refused(api.post("/v1/studies", json=SPEC, headers=both), 422, "lab, ward")


def test_projects_share_neither_a_geometry_nor_an_idempotency_key(api, embedded, tmp_path):
    other = token(embedded, lab=Role.OWNER)
    files = {"file": zipped(write_synthetic_case(tmp_path / "case", tets=800).parent)}
    first = ok(api.post("/v1/cases", files=files, data={"name": "secret"}), 201)
    projects.set_quotas(embedded, "lab", {"cases": 0})
    refused(api.post("/v1/cases", files=files, headers=other), 409, "its quota is 0")
    projects.set_quotas(embedded, "lab", {"cases": 1})
    second, again = (ok(api.post("/v1/cases", files=files, headers=other), 201) for _ in range(2))
    assert (second["project"], second["digest"]) == ("lab", first["digest"])
    assert first["id"] != second["id"] == again["id"]
    assert second["name"] != "secret"

    key = {"Idempotency-Key": "k"}
    made = [ok(api.post("/v1/studies", json=SPEC, headers=it | key), 201) for it in ({}, other) * 2]
    assert [study["id"] for study in made] == [1, 2, 1, 2]


def test_racing_requests_cannot_overdraw_a_quota(database):
    projects.set_quotas(database, "default", {"trials": 35})
    with api_client(database) as api, ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(lambda _: api.post("/v1/studies", json=SPEC), range(12)))
        assert sorted(it.status_code for it in answers) == [201] * 3 + [409] * 9
        first, second, _ = (it.headers["location"] for it in answers if it.status_code == 201)
        refused(api.post(f"{first}/extend", json={"budget": 16}), 409, "36 trials")
        ok(api.post(f"{first}/extend", json={"budget": 15}))
        points = [{"x": index / 11, "y": 0} for index in range(11)]
        refused(api.post(f"{second}/trials", json={"points": points, "extend": True}), 409, "quota")
        ok(api.post(f"{first}/cancel"))
        (project,) = ok(api.get("/v1/projects"))["items"]
        assert (project["used"]["trials"], project["quotas"]["trials"]) == (20, 35)


def test_the_audit_log_says_who_did_what_and_outlives_the_study(database):
    with api_client(database) as api:
        study, stranger = own_study(api, points=1), token(database, "eve", lab=Role.OWNER)
        for _ in range(2):
            ok(api.get(study))
            assert api.get(f"{study}/exports/trials.csv").status_code == 200
        refused(api.get(study, headers=stranger), 404)
        ok(api.post(f"{study}/pause"))
        ok(api.delete(study), 204)
        entries = ok(api.get("/v1/audit?study=1"))["items"][::-1]
        assert [(it["who"], it["action"], it["what"], it["status"]) for it in entries] == [
            ("test", "change", "POST /v1/studies", 201),
            ("test", "read", f"GET {study}", 200),
            *[("test", "export", f"GET {study}/exports/trials.csv", 200)] * 2,
            ("test", "change", f"POST {study}/pause", 200),
            ("test", "delete", f"DELETE {study}", 204),
        ]
        assert ok(api.get("/v1/audit?study=1", headers=stranger))["items"] == []
        page = ok(api.get(f"/v1/audit?study=1&limit=1&before={entries[2]['id']}"))
        assert (page["items"], page["more"]) == ([entries[1]], True)


def test_an_entry_that_cannot_be_stored_is_logged_and_stored_later(
    api, embedded, caplog, monkeypatch
):
    monkeypatch.setattr(auditor, "RETRY_SECONDS", 0)
    monkeypatch.setattr(auditor, "WAIT_SECONDS", 100)
    study = own_study(api)
    with embedded.write() as session:
        session.execute(text("ALTER TABLE audit RENAME TO away"))
    ok(api.get(study))
    assert f"audit: test: GET {study}" in caplog.text
    with embedded.write() as session:
        session.execute(text("ALTER TABLE away RENAME TO audit"))
    ok(api.get(study))
    assert [it["action"] for it in ok(api.get("/v1/audit?study=1"))["items"]] == ["read", "change"]


def test_the_commands(tmp_path):
    def run(line):
        env = {"PHANTOMFIT_DATA_DIR": str(tmp_path)}
        return CliRunner().invoke(build_app(), line.split(), env=env, catch_exceptions=False).stdout

    assert "0 of 500" in run("project create lab --trials 500 --slots 4")
    assert "0 of 500" not in run("project quota lab --trials none")
    run("token create ann --project lab --role member --expires 90d --rate 5")
    run("token grant ann default --role viewer")
    assert re.search(r"\d +5 +default:viewer,lab:member", run("token list"))
    assert len(json.loads(run("project audit lab --json"))["items"]) == 3
    for line, cause in [
        ("project create lab", "already"),
        ("project create Lab:1", "small letters"),
        ("project quota lab --slots many", "whole number"),
        ("project audit ward", "no project"),
        ("token create bob --project ward", "no project"),
        ("token create bob --expires soon", "90d"),
        ("token create bob --read-only --role owner", "viewer"),
    ]:
        with pytest.raises(InputError, match=cause):
            run(line)
    assert "bob" not in run("token list")
