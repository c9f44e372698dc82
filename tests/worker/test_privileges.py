"""What a worker's and a server's roles may do, and whom a worker trusts."""

import secrets
import subprocess
from contextlib import closing

import psycopg
import pytest
from sqlalchemy import select, update

from phantomfit_studies.access.database_roles import set_up_roles
from phantomfit_studies.errors import RefusedError
from phantomfit_studies.life_cycle import leases
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.settings import Settings
from phantomfit_studies.storage import schema
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.held_work import holding
from phantomfit_studies.storage.tables import (
    CaseRow,
    JobFileRow,
    JobRow,
    ResultRow,
    StudyRow,
    TrialRow,
)
from phantomfit_worker.broker import check_broker
from tests.api.test_projects import add_case
from tests.services import Redis, free_port
from tests.studies.driving import claim, report, start
from tests.studies.test_jobs import submit, take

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
        "UPDATE jobs SET result = '{}'",
        "UPDATE job_files SET data = ''",
        *(f"DELETE FROM {table}" for table in ("jobs", "job_files")),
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


def test_a_worker_reads_only_what_belongs_to_the_work_that_it_holds(postgres, tmp_path):
    (voxels := tmp_path / "CT.dcm").write_bytes(b"voxels")
    with closing(Database(postgres.new_database())) as database:
        schema.upgrade(database)
        role = set_up_roles(database, {"worker": "w"})[-1]
        for _ in range(2):
            submit(database, files={"CT.dcm": voxels})
            add_case(database, digest=secrets.token_hex())
        study = start(database, algorithm="random")
        with database.write() as session:
            session.execute(update(StudyRow).filter_by(id=study.id).values(case_id=2))
            trials = session.scalars(select(TrialRow.id).order_by(TrialRow.id)).all()
            session.add_all(ResultRow(trial_id=it, details={}) for it in (trials[0], trials[-1]))
        url = database.url.set(username=role, password="w").render_as_string(False)
        with closing(Database(url)) as worker:

            def visible(lease=None, token=None):
                view = holding(worker, lease.trial.id, token or lease.token) if lease else worker
                columns = JobRow.id, JobFileRow.job_id, CaseRow.id, ResultRow.trial_id
                with view.read() as session:
                    return [session.scalars(select(it)).all() for it in columns]

            nothing, job, trial = [[], [], [], []], take(worker), claim(worker)
            assert visible() == visible(job, "guessed") == visible(job, trial.token) == nothing
            assert visible(job) == [[1], [1], [], trials[:1]]
            assert visible(trial) == [[], [], [2], trials[-1:]]
            report(worker, job, Outcome("infeasible", reason="done"))
            leases.release(worker, trial.trial.id, trial.token)
            assert visible(job) == visible(trial) == nothing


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
