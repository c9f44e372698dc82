"""What is deleted is in none of SQLite's files, while the database is still open."""

import os
import random
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest
from sqlalchemy import text

from phantomfit_studies.life_cycle import control
from phantomfit_studies.settings import DATABASE_FILE, folder_url
from phantomfit_studies.storage import cases, erasure
from phantomfit_studies.storage.schema import open_database
from phantomfit_studies.storage.tables import CaseRow
from tests.services import wait_for
from tests.studies.driving import start

GEOMETRY = b"a patient's geometry "


@pytest.fixture
def embedded(tmp_path):
    with closing(open_database(folder_url(tmp_path))) as database:
        yield database


def stored_bytes(database):
    """Read in another process, since closing a file here would drop SQLite's locks on it."""
    files = [str(database), f"{database}-wal"]
    if os.name == "posix":  # Windows lets nobody else read the locked part of this one.
        files.append(f"{database}-shm")
    script = "import sys\nfor it in sys.argv[1:]: sys.stdout.buffer.write(open(it, 'rb').read())"
    command = [sys.executable, "-S", "-c", script, *files]
    return subprocess.run(command, capture_output=True, check=True).stdout


def add_case(database):
    blobs = {"archive": GEOMETRY * 5000, "phantom": GEOMETRY * 3}
    row = CaseRow(digest="d", name="case", initial_dice={}, created_at=0, **blobs)
    with database.write() as session:
        session.add(row)
    assert GEOMETRY in stored_bytes(database)
    return row.id


@pytest.mark.parametrize("rewritten", [True, False])
def test_a_deleted_case_and_study_are_in_no_file(embedded, monkeypatch, rewritten):
    if not rewritten:
        monkeypatch.setattr(erasure, "LARGEST_REWRITTEN_BYTES", 0)
    cases.delete_case(embedded, add_case(embedded))
    assert GEOMETRY not in stored_bytes(embedded)

    start(embedded, algorithm="random", name="the study of Roe")
    assert b"of Roe" in stored_bytes(embedded)
    control.delete_study(embedded, 1)
    assert b"of Roe" not in stored_bytes(embedded)


def test_rows_of_any_table_leave_no_stray_copies(embedded):
    """Rows that change in size move between pages, and `secure_delete` misses the old copies."""
    rng = random.Random(0)

    def rows():
        owners = [(number, number * 7 % 20) for number in range(600)]
        return [
            {"id": number, "owner": owner, "data": b"<<%04d>>" % owner * rng.randint(6, 50)}
            for number, owner in owners
        ]

    with embedded.write() as session:
        session.execute(text("CREATE TABLE blobs (id INTEGER PRIMARY KEY, owner, data)"))
        session.execute(text("INSERT INTO blobs VALUES (:id, :owner, :data)"), rows())
        for _ in range(3):
            session.execute(text("UPDATE blobs SET data = :data WHERE id = :id"), rows())
    for owner in range(20):
        returning = " RETURNING id" if owner % 2 else ""
        with embedded.write() as session:
            session.execute(text(f"DELETE FROM blobs WHERE owner = {owner}{returning}")).close()
        assert b"<<%04d>>" % owner not in stored_bytes(embedded)


def test_a_reader_only_delays_the_erasure(embedded, tmp_path, monkeypatch):
    monkeypatch.setattr(erasure, "WAIT_SECONDS", 0.01)
    monkeypatch.setattr(erasure, "RETRY_SECONDS", 0.05)
    case_id = add_case(embedded)
    with closing(sqlite3.connect(tmp_path / DATABASE_FILE, isolation_level=None)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT count(*) FROM cases").fetchall()
        cases.delete_case(embedded, case_id)
        assert reader.execute("SELECT phantom FROM cases").fetchall() == [(GEOMETRY * 3,)]
        reader.execute("COMMIT")
        wait_for(lambda: GEOMETRY not in stored_bytes(embedded), "the erasure")


def test_only_a_committed_deletion_of_data_rewrites_the_database(embedded, monkeypatch):
    erased = []
    monkeypatch.setattr(erasure.Eraser, "erase", lambda eraser: erased.append(eraser))
    add_case(embedded)

    def delete_and_fail():
        with embedded.write() as session:
            session.execute(text("DELETE FROM cases"))
            raise KeyError

    with pytest.raises(KeyError):
        delete_and_fail()
    with embedded.write() as session:
        session.execute(text("DELETE FROM cases WHERE id = 99"))
    assert erased == []
    with embedded.erasing_at_end():
        cases.delete_case(embedded, 1)
        cases.delete_case(embedded, add_case(embedded))
    assert len(erased) == 1
    assert not erasure.deletes_data("DELETE FROM workers WHERE name = ?")
