"""What a worker's and a server's roles may do, and whom a worker trusts."""

import subprocess
from contextlib import closing

import psycopg
import pytest

from phantomfit_studies.access.database_roles import set_up_roles
from phantomfit_studies.errors import RefusedError
from phantomfit_studies.settings import Settings
from phantomfit_studies.storage import schema
from phantomfit_studies.storage.database import Database
from phantomfit_worker.broker import check_broker
from tests.services import Redis, free_port
from tests.studies.driving import start

FORBIDDEN = {
    "worker": [
        *(f"SELECT * FROM {table}" for table in ("tokens", "grants", "audit")),
        *(f"DELETE FROM {table}" for table in ("studies", "trials", "results", "cases")),
        "TRUNCATE studies CASCADE",
        "SELECT archive FROM cases",
        "UPDATE studies SET project = 'mine'",
        "UPDATE studies SET budget = 9",
        "UPDATE projects SET max_slots = NULL",
        "UPDATE servers SET release = 'mine'",
    ],
    "server": ["DELETE FROM audit", "UPDATE audit SET who = 'x'", "DROP TABLE results"],
}


def test_the_roles_have_no_more_rights_than_they_need(postgres):
    """That they have enough shows in the soak and the Compose tests, which run under them."""
    with closing(Database(postgres.new_database())) as database:
        schema.upgrade(database)
        start(database, algorithm="random")
        assert set_up_roles(database, {}) == []
        roles = set_up_roles(database, {"server": "it's", "worker": "it's"})
        assert set_up_roles(database, {}) == roles
        for role in roles:
            login = {"user": role, "password": "it's"}
            url = postgres.url(database.url.database)
            with psycopg.connect(url, autocommit=True, **login) as connection:
                assert connection.execute("SELECT count(*) FROM trials").fetchone() == (10,)
                for statement in FORBIDDEN[role.rpartition("_")[2]]:
                    with pytest.raises(psycopg.errors.InsufficientPrivilege):
                        connection.execute(statement)


@pytest.mark.usefixtures("redis")
def test_rediss_checks_the_certificate_and_its_name_unless_told_not_to(tmp_path):
    key, certificate, port = tmp_path / "key", tmp_path / "certificate", free_port()
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    files = ["-keyout", key, "-out", certificate, "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(["openssl", *request.split(), *files], check=True, capture_output=True)
    tls = ("--tls-port", port, "--tls-cert-file", certificate, "--tls-key-file", key)
    with Redis(*tls, "--tls-auth-clients", "no") as server:

        def check(host, query=""):
            check_broker(Settings(broker_url=f"rediss://:{server.password}@{host}:{port}/0{query}"))

        trusted = f"?ssl_ca_certs={certificate}"
        check("127.0.0.1", trusted)
        check("127.0.0.1", "?ssl_cert_reqs=none")
        for host, query in (("127.0.0.1", ""), ("localhost", trusted)):
            with pytest.raises(RefusedError, match="certificate verify failed"):
                check(host, query)
