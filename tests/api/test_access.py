import logging
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import httpx
import pytest
from fastapi.testclient import TestClient
from prometheus_client.parser import text_string_to_metric_families
from sqlalchemy import select, text
from typer.testing import CliRunner

from phantomfit.cli import build_app
from phantomfit_api.app import create_app
from phantomfit_api.gate.limits import Limits
from phantomfit_common.errors import InputError
from phantomfit_studies.access import tokens
from phantomfit_studies.storage import queries, schema
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.tables import TokenRow
from tests.api.driving import evaluate, ok, own_study, refused
from tests.api.serving import api_client, bearer
from tests.fixtures import require
from tests.services import PgBouncer, pgbouncer_program


def operations(api):
    """Every described route, with its ids filled in."""
    for path, methods in ok(api.get("/openapi.json"))["paths"].items():
        for method, operation in methods.items():
            yield method, re.sub(r"\{\w+\}", "1", path), operation


def test_every_route_but_health_refuses_a_missing_or_wrong_token(api):
    own_study(api, points=2)
    del api.headers["Authorization"]
    opened = set()
    for method, path, operation in operations(api):
        assert operation["description"], path
        if "security" not in operation:
            opened.add(path)
            ok(api.request(method, path))
            continue
        for headers in ({}, bearer(""), bearer("pf_wrong"), {"Authorization": "Basic YTpi"}):
            response = api.request(method, path, headers=headers, content=b"{not json")
            refused(response, 401)
            assert response.headers["www-authenticate"].startswith("Bearer")
    assert opened == {"/healthz", "/readyz"}


def test_a_read_only_token_changes_nothing(api, embedded):
    study = own_study(api, points=2)
    api.headers.update(bearer(tokens.create_token(embedded, "viewer", "read")))
    assert ok(api.get("/v1/me")) == {
        "name": "viewer",
        "scope": "read",
        "projects": {"default": "viewer"},
        "expires_at": None,
    }
    before = ok(api.get(study))
    for method, path, _ in operations(api):
        if path == "/v1/audit":
            refused(api.get(path), 403, "owner")
        elif method == "get" or path.endswith("/validation"):
            assert api.request(method, path).status_code not in (401, 403)
        else:
            refused(api.request(method, path), 403, "read-only")
    assert ok(api.get(study)) == before


def test_a_token_is_stored_hashed_and_is_refused_once_revoked(database):
    with api_client(database) as api:
        study, secret = own_study(api), tokens.create_token(database, "ann")
        tag = api.get(study, headers=bearer(secret)).headers["etag"]
        with database.read() as session:
            assert secret[3:] not in str(session.execute(select(TokenRow.__table__)).all())
        assert [token.name for token in tokens.revoke_tokens(database, "ann")] == ["ann"]
        refused(api.get(study, headers=bearer(secret) | {"If-None-Match": tag}), 401, "revoked")
        ok(api.get(study))


def test_only_the_latest_sign_in_links_work(embedded):
    own = tokens.create_token(embedded, "ann")
    secrets = [tokens.create_sign_in_token(embedded) for _ in range(7)]
    assert [bool(tokens.find_token(embedded, it)) for it in secrets] == [False] * 2 + [True] * 5
    assert tokens.find_token(embedded, own)


@pytest.mark.parametrize("name", ["", " ", "7", "a\nb", "a" * 101])
def test_a_bad_token_name_is_refused(embedded, name):
    with pytest.raises(InputError, match="token"):
        tokens.create_token(embedded, name)


def test_the_token_command(tmp_path):
    def token(*words):
        env = {"PHANTOMFIT_DATA_DIR": str(tmp_path)}
        return CliRunner().invoke(build_app(), ["token", *words], env=env).stdout

    assert re.fullmatch(r"pf_[\w-]{43}\n", token("create", "viewer", "--read-only"))
    assert token("revoke", "1") == "Token 1 (viewer) is revoked.\n"
    row = token("list").splitlines()[1]
    assert re.fullmatch(r"1 +viewer +read( +[\d-]+ [\d:]+){2} +- +- +default:viewer", row)


@pytest.mark.anyio
@pytest.mark.parametrize("anyio_backend", ["asyncio"])
@pytest.mark.parametrize(
    ("path", "signed_in", "declared", "status", "most_chunks"),
    [
        ("/v1/studies", False, True, 413, 0),
        ("/v1/cases", False, True, 413, 0),
        ("/v1/studies", False, False, 401, 0),
        ("/v1/cases", False, False, 401, 0),
        ("/v1/studies", True, False, 413, 5),
        ("/v1/cases", True, False, 413, 9),
        ("/v1/jobs", True, True, 413, 0),
        ("/v1/jobs", False, False, 401, 0),
        ("/v1/jobs", True, False, 413, 9),
    ],
)
async def test_a_body_is_not_read_past_its_limit_nor_before_the_token(
    embedded, anyio_backend, path, signed_in, declared, status, most_chunks
):
    chunks = 0

    async def body():
        nonlocal chunks
        yield b'--b\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\n'
        for _ in range(40):
            chunks += 1
            yield bytes(2**18)

    headers = {"Content-Type": "multipart/form-data; boundary=b"}
    headers |= bearer(tokens.create_token(embedded, "ann")) if signed_in else {}
    headers |= {"Content-Length": str(10 * 2**20)} if declared else {}
    app = create_app(embedded, limits=Limits(max_request_mb=1, max_upload_mb=2))
    async with httpx.AsyncClient(transport=httpx.ASGITransport(app)) as client:
        response = await client.post(f"http://testserver{path}", content=body(), headers=headers)
    refused(response, status, "PHANTOMFIT_MAX_" if status == 413 else "Bearer")
    assert chunks <= most_chunks


def test_an_outage_of_the_database_is_a_503_and_then_passes(postgres):
    with closing(Database(postgres.new_database())) as database:
        schema.upgrade(database)
        with api_client(database) as api:
            study = own_study(api)
            postgres.stop()
            try:
                ok(api.get("/healthz"))
                for path in ("/readyz", study):
                    response = api.get(path)
                    refused(response, 503, "the database")
                    assert "retry-after" in response.headers
                    assert str(postgres.port) not in response.text
            finally:
                postgres.start()
            ok(api.get("/readyz"))
            ok(api.get(study))


def test_readiness_follows_the_service_and_names_no_host(embedded):
    problems = []
    with TestClient(create_app(embedded, problems=lambda: problems)) as api:
        ok(api.get("/readyz"))
        problems.append("redis://inner-host does not answer")
        refused(api.get("/readyz"), 503, "broker")
        assert "inner-host" not in api.get("/readyz").text


def test_a_fault_of_ours_is_a_problem_whose_id_is_in_the_log(api, monkeypatch, caplog):
    monkeypatch.setattr(queries, "list_studies", lambda *_, **__: 1 / 0)
    with caplog.at_level(logging.INFO):
        response = api.get("/v1/studies")
    refused(response, 500, response.headers["x-request-id"])
    assert "ZeroDivisionError" not in response.text
    assert response.headers["x-request-id"] in caplog.text
    assert "ZeroDivisionError" in caplog.text


def test_prometheus_sees_requests_studies_and_trials(api):
    ok(api.get(own_study(api, points=3)))
    samples = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(api.get("/metrics").text)
        for sample in family.samples
    }
    assert samples["phantomfit_requests_total", "get_study", "200"] == 1
    assert samples["phantomfit_request_seconds_count", "create_study"] == 1
    assert samples["phantomfit_studies", "running"] == 1
    assert samples["phantomfit_trials", "queued"] == 3


def test_the_openapi_page_has_all_its_assets_here(api):
    del api.headers["Authorization"]
    page = api.get("/docs")
    assert page.headers["content-security-policy"].startswith("default-src 'self';")
    assets = re.findall(r'(?:src|href)="([^"]+)"', page.text)
    assert len(assets) == 4
    for asset in assets:
        assert "//" not in asset
        assert api.get(f"/{asset}").status_code == 200


def test_requests_pass_through_pgbouncer_in_transaction_mode(postgres):
    require(pgbouncer_program(), "pgbouncer")
    name = postgres.new_database().rpartition("/")[2]
    with (
        PgBouncer(postgres, {"postgres": postgres.password}, pool=3) as pooler,
        closing(Database(pooler.url("postgres", name))) as database,
    ):
        schema.upgrade(database)

        def use(_):
            evaluate(api, study := own_study(api, points=2), (1, 2), (2, 1))
            return len(ok(api.get(f"{study}/front"))["items"])

        with api_client(database) as api, ThreadPoolExecutor(4) as pool:
            assert list(pool.map(use, range(8))) == [2] * 8
        with database.read() as session:  # nothing of ours is left for the pooler's other clients
            assert {session.scalar(text("SHOW lock_timeout")) for _ in range(3)} == {"0"}
