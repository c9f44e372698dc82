"""A database or a Redis that refuses a server or a worker ends it. One that is down does not."""

import secrets
import threading
from contextlib import closing

import psycopg
import pytest

from phantomfit_studies.access.database_roles import require_rights, set_up_roles
from phantomfit_studies.errors import RefusedError, UnavailableError
from phantomfit_studies.settings import Settings
from phantomfit_studies.storage import schema
from phantomfit_studies.storage.database import Database
from phantomfit_worker import refusals
from phantomfit_worker.refusals import require_broker_access, stopping_when_refused
from tests.services import PATIENCE_SECONDS


class Deployment:
    """A database with its two roles, and a Redis user who may do everything at first."""

    def __init__(self, postgres, redis):
        self.postgres, self.redis, self.password = postgres, redis, secrets.token_hex(8)
        with closing(Database(postgres.new_database())) as database:
            schema.upgrade(database)
            set_up_roles(database, dict.fromkeys(("server", "worker"), self.password))
            self.name = database.url.database
        self.broker_url = f"redis://lab:{self.password}@127.0.0.1:{redis.port}/0"
        self.acl(f"on >{self.password} ~* &* +@all")

    def url(self, role):
        login = f"{self.name}_{role}:{self.password}"
        return f"postgresql://{login}@127.0.0.1:{self.postgres.port}/{self.name}"

    def sql(self, statement, *, inside=False):
        where = {"dbname": self.name} if inside else {}
        with psycopg.connect(self.postgres.url(), autocommit=True, **where) as connection:
            connection.execute(statement.replace("NAME", self.name))

    def acl(self, rules):
        with self.redis.client() as client:
            client.execute_command("ACL", "SETUSER", "lab", *rules.split())

    def start(self, background, command, role):
        env = {"PHANTOMFIT_DATABASE_URL": self.url(role), "PHANTOMFIT_BROKER_URL": self.broker_url}
        flags = ["--port", 0] if command == "serve" else ["--engine", "builtin"]
        return background(command, *flags, env=env | {"PHANTOMFIT_LEASE_SECONDS": "1"})


@pytest.fixture
def deployment(postgres, redis):
    return Deployment(postgres, redis)


def assert_ends(command, cause):
    assert command.process.wait(PATIENCE_SECONDS) == 2, command.log
    assert cause in command.log.splitlines()[-1]


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("ALTER ROLE NAME_worker NOLOGIN", "not permitted to log in"),
        ("ALTER ROLE NAME_worker PASSWORD 'another'", "authentication failed"),
        ("REVOKE CONNECT ON DATABASE NAME FROM PUBLIC, NAME_worker", "permission denied"),
        ("ALTER DATABASE NAME ALLOW_CONNECTIONS false", "not currently accepting"),
    ],
)
def test_a_refused_login_is_not_waited_for(deployment, statement, cause):
    deployment.sql(statement)
    with pytest.raises(RefusedError, match=cause):
        schema.wait_until_reachable(lambda: schema.open_database(deployment.url("worker")), 0)


def test_a_database_with_no_free_connection_is_an_outage(deployment):
    deployment.sql("ALTER ROLE NAME_worker CONNECTION LIMIT 0")
    with pytest.raises(UnavailableError, match="too many") as caught:
        schema.open_database(deployment.url("worker"))
    assert not isinstance(caught.value, RefusedError)


def test_an_acl_refuses_the_side_whose_commands_it_forbids(deployment):
    settings = Settings(broker_url=deployment.broker_url)
    for rules, expected in {
        "+@all": [],
        "off": ["server", "worker"],
        "-@all": ["server", "worker"],
        "-@write": ["server", "worker"],
        "resetkeys ~other*": ["server", "worker"],
        "resetkeys ~phantomfit*": ["server", "worker"],
        "-lpush": ["server"],
        "-brpop": ["worker"],
        "resetkeys ~phantomfit* ~_kombu*": ["worker"],
    }.items():
        deployment.acl(f"on allkeys +@all {rules}")
        refused = {}
        for side in ("server", "worker"):
            try:
                require_broker_access(settings, side)
            except RefusedError as error:
                refused[side] = str(error)
        assert list(refused) == expected, rules
        assert deployment.password not in str(refused)
    with deployment.redis.client() as client:
        assert client.keys() == []


def test_a_right_that_was_taken_away_is_named(deployment):
    with closing(Database(deployment.url("worker"))) as database:
        require_rights(database, "worker")
        for right, table in (("UPDATE (state)", "studies"), ("INSERT", "results")):
            deployment.sql(f"REVOKE {right} ON {table} FROM NAME_worker", inside=True)
            with pytest.raises(RefusedError, match=f"table {table}: a worker needs {right[:6]}"):
                require_rights(database, "worker")
            deployment.sql(f"GRANT {right} ON {table} TO NAME_worker", inside=True)
    deployment.sql("REVOKE ALL ON alembic_version FROM NAME_worker", inside=True)
    with pytest.raises(RefusedError, match="permission denied"):
        schema.open_database(deployment.url("worker"))


def test_an_outage_or_a_brief_refusal_stops_nothing(deployment, monkeypatch):
    over, checks = threading.Event(), []

    def refused_at_two_checks_of_three(database, side):
        checks.append(side)
        deployment.sql(f"ALTER ROLE NAME_worker {'NOLOGIN' if len(checks) % 3 else 'LOGIN'}")
        database.engine.dispose()
        if len(checks) == 7:
            over.set()
            finished.wait()
        require_rights(database, side)

    finished = threading.Event()
    monkeypatch.setattr(refusals, "require_rights", refused_at_two_checks_of_three)
    settings = Settings.model_construct(broker_url=deployment.broker_url, lease_seconds=0.02)
    deployment.redis.stop()
    require_broker_access(settings, "worker")
    with (
        closing(Database(deployment.url("worker"))) as database,
        stopping_when_refused(database, settings, "worker", over.set),
    ):
        assert over.wait(PATIENCE_SECONDS)
    finished.set()
    assert len(checks) == 7


def test_serve_does_not_start_with_a_workers_role_or_a_forbidding_acl(deployment, background):
    deployment.acl("-lpush")
    wrong_role, right_role = (
        deployment.start(background, "serve", it) for it in ("worker", "server")
    )
    assert_ends(wrong_role, "permission denied for table")
    assert_ends(right_role, "no permissions to run the 'lpush' command")
    assert "Traceback" not in wrong_role.log + right_role.log


def test_a_running_server_and_worker_end_once_they_are_refused(deployment, background):
    server = deployment.start(background, "serve", "server")
    worker = deployment.start(background, "worker", "worker")
    server.wait_for_log("serving")
    worker.wait_for_log("started")
    deployment.acl("-brpop")
    deployment.sql("ALTER ROLE NAME_server NOLOGIN")
    deployment.sql(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'NAME_server'"
    )
    assert_ends(server, "not permitted to log in")
    assert_ends(worker, "no permissions to run the 'brpop' command")
