"""Removes what has been deleted from the files of an SQLite database that stays open.

A deleted row survives in three places, and each needs its own remedy:

| Where | Remedy |
|---|---|
| The pages that it occupied | `PRAGMA secure_delete`, which every connection sets |
| Stray copies in the unused part of a page, left when rows were moved | `VACUUM` |
| Earlier versions of pages, in the write-ahead log | A checkpoint that truncates the log |
"""

import logging
import re
import shutil
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import Any

log = logging.getLogger(__name__)

LARGEST_REWRITTEN_BYTES = 256 * 2**20
"""`VACUUM` rewrites the database while all other writers wait, so a larger one goes without it."""
WAIT_SECONDS = 1.0
RETRY_SECONDS = 5.0

_DELETE = re.compile(r'\s*DELETE\s+FROM\s+"?(\w+)', re.IGNORECASE)
# These tables hold nothing of a patient, and rows leave them all the time.
_BOOKKEEPING = ("workers", "faults", "servers", "grants", "alembic_version")


def deletes_data(statement: str) -> bool:
    """Say whether an SQL statement deletes rows that must leave no trace."""
    match = _DELETE.match(statement)
    return match is not None and match[1].lower() not in _BOOKKEEPING


class _Deletions(threading.local):
    """One thread's record of whether it has deleted data, and of its `erasing_at_end` nesting."""

    uncommitted = False
    committed = False
    depth = 0


class Eraser:
    """Erases deleted data from SQLite's files.

    It does so at once if it can. If another connection is in the way, a thread tries again later.

    Args:
        path: The database's file.
        write_turn: The lock that this process's writers hold.
    """

    def __init__(self, path: Path, write_turn: AbstractContextManager[Any]) -> None:
        self._path = path
        self._write_turn = write_turn
        self._rewrite_due = False
        self._retry: threading.Timer | None = None
        self._this_thread = _Deletions()

    def note_statement(self, _: object, cursor: sqlite3.Cursor, statement: str, *__: Any) -> None:
        """Note whether a statement has deleted data. SQLAlchemy calls this after each one."""
        # With RETURNING, the rows are not counted until they have been fetched.
        if (cursor.rowcount > 0 or cursor.description) and deletes_data(statement):
            self._this_thread.uncommitted = True

    @contextmanager
    def around_transaction(self) -> Iterator[None]:
        """Erase what the transaction within has deleted, if it commits."""
        with self.erasing_at_end():
            self._this_thread.uncommitted = False
            yield
            self._this_thread.committed |= self._this_thread.uncommitted

    @contextmanager
    def erasing_at_end(self) -> Iterator[None]:
        """Erase once for all of this thread's transactions within the block."""
        own = self._this_thread
        own.depth += 1
        try:
            yield
        finally:
            own.depth -= 1
            if own.committed and not own.depth:
                own.committed = False
                self.erase()

    def erase(self) -> None:
        """Erase all that has been deleted. The deletion is committed, so this never raises."""
        with self._write_turn:
            self._rewrite_due = True
            self._attempt(retry=True)

    def close(self) -> None:
        """Make a last attempt if one is still due."""
        if self._retry:
            self._attempt_if_due(retry=False)

    def _attempt_if_due(self, *, retry: bool = True) -> None:
        with self._write_turn:
            if self._retry:
                self._attempt(retry=retry)

    def _attempt(self, *, retry: bool) -> None:
        """Try to erase now.

        If the database is busy and `retry` is true, schedule another attempt.
        """
        if self._retry:
            self._retry.cancel()
            self._retry = None
        try:
            done = self._rewrite_and_truncate()
        except (sqlite3.Error, OSError) as error:
            done = False
            if getattr(error, "sqlite_errorcode", 0) & 0xFF != sqlite3.SQLITE_BUSY:
                log.warning("deleted data could not be erased from %s: %s", self._path, error)
                return
        if retry and not done:
            self._retry = threading.Timer(RETRY_SECONDS, self._attempt_if_due)
            self._retry.daemon = True
            self._retry.start()

    def _rewrite_and_truncate(self) -> bool:
        """Vacuum the file if that is due, and truncate the log.

        Return False if a reader still needs the log.
        """
        address = f"{self._path.as_uri()}?mode=rw"  # A folder that was removed is not made again.
        opened = sqlite3.connect(address, WAIT_SECONDS, isolation_level=None, uri=True)
        with closing(opened) as connection:
            if self._rewrite_due and self._can_rewrite(connection):
                # The copy that VACUUM makes would otherwise go to a temporary folder.
                connection.execute("PRAGMA temp_store = MEMORY")
                connection.execute("PRAGMA secure_delete = ON")
                connection.execute("VACUUM")
            self._rewrite_due = False
            blocked, _, _ = connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
        return not blocked

    def _can_rewrite(self, connection: sqlite3.Connection) -> bool:
        """Say whether the database is small enough to vacuum, and the disk has room for that."""
        (used_bytes,) = connection.execute(
            "SELECT (page_count - freelist_count) * page_size "
            "FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        ).fetchone()
        room = shutil.disk_usage(self._path.parent).free // 2
        if used_bytes <= min(LARGEST_REWRITTEN_BYTES, room):
            return True
        log.info(
            "%s is too large to rewrite now: fragments of deleted rows may remain until a VACUUM",
            self._path,
        )
        return False
