import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import text

from phantomfit_common.errors import InputError
from phantomfit_studies.errors import UnavailableError
from phantomfit_studies.life_cycle.control import pause_study
from phantomfit_studies.life_cycle.leases import expire_leases
from phantomfit_studies.settings import folder_url, read_settings
from phantomfit_studies.storage import database as connections
from phantomfit_studies.storage import schema
from phantomfit_studies.storage.changes import locked
from phantomfit_studies.storage.database import Database, now
from phantomfit_studies.storage.queries import list_studies
from phantomfit_studies.storage.schema import open_database
from phantomfit_studies.storage.tables import Base
from tests.studies.driving import claim, finish, report, results, start, undisturbed


def test_migrations_match_the_models(database):
    with database.read() as session:
        context = MigrationContext.configure(
            session.connection(), opts={"compare_type": True, "compare_server_default": True}
        )
        assert compare_metadata(context, Base.metadata) == []


def test_upgrades_may_race(database_url, background):
    env = {"PHANTOMFIT_DATABASE_URL": database_url}
    for upgrade in [background("db", "upgrade", env=env) for _ in range(2)]:
        assert upgrade.process.wait(120) == 0, upgrade.log
    assert list_studies(open_database(database_url)) == []


def test_a_schema_from_a_later_release_is_left_alone(database):
    with database.write() as session:
        session.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(InputError, match="schema 9999"):
        schema.upgrade(database)


def test_a_server_database_is_not_upgraded_unasked(postgres):
    with pytest.raises(InputError, match="phantomfit db upgrade") as error:
        open_database(postgres.new_database())
    assert postgres.password not in str(error.value)


def test_a_refused_connection_is_one_line_without_the_password(postgres):
    with pytest.raises(UnavailableError, match="authentication failed") as error:
        open_database(postgres.url().replace(postgres.password, "wrong-secret"))
    assert "wrong-secret" not in str(error.value)


def test_a_frozen_transaction_cannot_keep_a_study_locked(postgres, monkeypatch):
    monkeypatch.setattr(connections, "SILENT_TRANSACTION_SECONDS", 3)
    database = Database(postgres.new_database())
    schema.upgrade(database)
    study = start(database, dimensions=2, points=[{"x1": 0, "x2": 0}])

    def freeze():
        with locked(database, study.id) as locked_study, ThreadPoolExecutor(1) as pool:
            assert pool.submit(pause_study, database, study.id).result().state == "paused"
            locked_study.touch()

    with pytest.raises(UnavailableError):
        freeze()


def test_a_study_goes_on_from_a_backup_taken_in_mid_trial(postgres, tmp_path):
    original, copy, dump = postgres.new_database(), postgres.new_database(), tmp_path / "dump"
    database = Database(original)
    schema.upgrade(database)
    study = start(database)
    report(database, claim(database))
    claim(database, seconds=-1)
    for command in (
        [postgres.bin / "pg_dump", "--format=custom", f"--file={dump}", original],
        [postgres.bin / "pg_restore", "--no-owner", f"--dbname={copy}", dump],
    ):
        subprocess.run(command, check=True)
    restored = open_database(copy)
    assert expire_leases(restored) == 1
    assert results(restored, finish(restored, study)) == undisturbed()


def test_the_clock_counts_seconds_since_1970(database):
    before = time.time()
    with database.read() as session:
        assert before - 0.01 <= now(session) <= time.time() + 0.01


def test_a_folder_may_have_any_name(tmp_path):
    folder = tmp_path / f"50% done{'?' * (os.name == 'posix')} #1 é"
    open_database(folder_url(folder)).close()
    assert (folder / "phantomfit.db").is_file()


def test_a_file_that_is_no_database_is_named(tmp_path):
    (tmp_path / "phantomfit.db").write_text("notes\n" * 100)
    with pytest.raises(InputError, match=r"phantomfit\.db: file is not a database"):
        open_database(folder_url(tmp_path))


@pytest.mark.parametrize("url", ["mysql://u:secret@h/d", "secret", "sqlite:///:memory:"])
def test_an_unusable_url_is_refused_without_repeating_it(url):
    with pytest.raises(InputError, match="must be postgresql") as error:
        Database(url)
    assert "secret" not in str(error.value)


def test_a_bad_setting_is_named(monkeypatch):
    monkeypatch.setenv("PHANTOMFIT_LEASE_SECONDS", "soon")
    with pytest.raises(InputError, match="PHANTOMFIT_LEASE_SECONDS"):
        read_settings()
