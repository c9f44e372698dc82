"""Provides connections, transactions and a clock that work alike on SQLite and PostgreSQL."""

import math
import re
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from sqlalchemy import URL, ColumnElement, Double, create_engine, event, exc, make_url, select
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.orm import Session
from sqlalchemy.sql.functions import FunctionElement

from phantomfit_common.errors import InputError
from phantomfit_studies.errors import DiskFullError, RefusedError, UnavailableError
from phantomfit_studies.storage.erasure import Eraser
from phantomfit_studies.storage.host_lock import HostLock

LOCK_WAIT_SECONDS = 60
# PostgreSQL ends a transaction that is silent for this long, so that a frozen process or a node
# that lost its network cannot keep a study locked.
SILENT_TRANSACTION_SECONDS = 15

# No server restarts in this time, so a connection that has just worked needs no round trip to test.
_FRESH_SECONDS = 0.05
_READ_ONLY, _DISK_FULL = "25006", "53100"
# libpq gives no SQLSTATE for a connection that failed, only words.
_REFUSAL = re.compile(
    "authentication failed|no password supplied|pg_hba.conf|does not exist|no such (user|database)"
    "|certificate|does not support SSL|invalid .* value|invalid connection option"
    "|not permitted to log in|permission denied for database|not currently accepting connections"
)


class _Clock(FunctionElement[float]):
    """An SQL expression for the current time in seconds since 1970, compiled for each dialect."""

    type = Double()
    inherit_cache = True


@compiles(_Clock, "sqlite")
def _sqlite_clock(*_: Any, **__: Any) -> str:
    return "((julianday('now') - 2440587.5) * 86400.0)"


@compiles(_Clock, "postgresql")
def _postgresql_clock(*_: Any, **__: Any) -> str:
    return "CAST(EXTRACT(EPOCH FROM clock_timestamp()) AS DOUBLE PRECISION)"


CLOCK: ColumnElement[float] = _Clock()
"""Seconds since 1970 on the database's clock: the nodes' own clocks need not agree."""


def now(session: Session) -> float:
    """Read the database's clock, in seconds since 1970."""
    return session.execute(select(CLOCK)).scalar_one()


class Database:
    """A pool of connections that threads may share. Nothing connects until it is used.

    No state outlives a transaction, so PgBouncer may give each one another connection.
    """

    def __init__(self, url: str, *, connections: int = 16) -> None:
        self.url = _parse(url)
        self.embedded = self.url.get_backend_name() == "sqlite"
        arguments: dict[str, Any]
        if self.embedded:
            arguments = {"timeout": LOCK_WAIT_SECONDS, "isolation_level": None}
        else:
            defaults = {
                "connect_timeout": 10,
                "keepalives_idle": 30,
                "tcp_user_timeout": 60_000,
                # Of several hosts, the primary. One host alone is worth reading even as a standby.
                "target_session_attrs": "read-write" if _has_several_hosts(self.url) else "any",
            }
            arguments = {key: value for key, value in defaults.items() if key not in self.url.query}
            arguments["prepare_threshold"] = None
        self.engine = create_engine(
            self.url,
            connect_args=arguments,
            pool_size=min(connections, 8),
            max_overflow=max(connections - 8, 0),
            pool_use_lifo=True,
            hide_parameters=True,
        )
        self._host_lock = HostLock(Path(str(self)).parent) if self.embedded else None
        if self.embedded:
            event.listen(self.engine, "connect", _set_up_sqlite)
        else:
            event.listen(self.engine, "handle_error", _leave_a_standby)
            event.listen(self.engine, "checkin", _note_use)
            event.listen(self.engine, "checkout", self._check_if_rested)
        self._reader = (
            self.engine
            if self.embedded
            else self.engine.execution_options(isolation_level="AUTOCOMMIT")
        )
        # SQLite makes a waiting writer sleep and poll; threads queue here instead.
        self._turn: AbstractContextManager[Any] = (
            threading.Lock() if self.embedded else nullcontext()
        )
        self._eraser = Eraser(Path(str(self)), self._turn) if self.embedded else None
        if self._eraser:
            event.listen(self.engine, "after_cursor_execute", self._eraser.note_statement)

    def __str__(self) -> str:
        """Say where the database is, without revealing its password."""
        if self.embedded:
            return str(self.url.database)
        return self.url.set(drivername="postgresql", query={}).render_as_string()

    @contextmanager
    def read(self) -> Iterator[Session]:
        """Open a session with no transaction: each statement sees what was committed before it."""
        with self._reachable(), Session(self._reader) as session:
            yield session

    @contextmanager
    def write(self) -> Iterator[Session]:
        """Open a session with one transaction, which is committed when the block ends."""
        with (
            self._eraser.around_transaction() if self._eraser else nullcontext(),
            self._turn,
            self._reachable(),
            Session(self.engine, expire_on_commit=False) as session,
            session.begin(),
        ):
            if self.embedded:
                # SQLite has no row locks; its one write lock, taken first, stands for them.
                session.connection().exec_driver_sql("BEGIN IMMEDIATE")
            else:
                session.connection().exec_driver_sql(
                    "SET LOCAL idle_in_transaction_session_timeout = "
                    f"'{SILENT_TRANSACTION_SECONDS}s'; "
                    f"SET LOCAL lock_timeout = '{LOCK_WAIT_SECONDS}s'"
                )
            yield session

    def erasing_at_end(self) -> AbstractContextManager[None]:
        """Let a series of deletions rewrite SQLite's file once, and not after each of them."""
        return self._eraser.erasing_at_end() if self._eraser else nullcontext()

    def close(self) -> None:
        if self._eraser:
            self._eraser.close()
        self.engine.dispose()
        if self._host_lock:
            self._host_lock.end()

    def _check_if_rested(self, connection: Any, record: Any, _: object) -> None:
        """Ping an idle connection, and replace the pool's connections if it is dead."""
        if time.monotonic() - record.info.get("used_at", math.inf) < _FRESH_SECONDS:
            return
        try:
            self.engine.dialect.do_ping(connection)
        except self.engine.dialect.loaded_dbapi.Error as error:
            raise exc.InvalidatePoolError from error

    @contextmanager
    def _reachable(self) -> Iterator[None]:
        """Check the host lock, and turn the block's connection errors into `UnavailableError`."""
        if self._host_lock:
            self._host_lock.require()
        try:
            yield
        except exc.TimeoutError as error:
            raise UnavailableError(f"database {self}: every connection is in use") from error
        except exc.DBAPIError as error:
            damaged = type(error.orig) is sqlite3.DatabaseError
            lost = isinstance(error, exc.OperationalError | exc.InterfaceError)
            if not (damaged or lost or error.connection_invalidated):
                raise
            cause = str(error.orig).strip().partition("\n")[0]
            raise _kind(error.orig, cause)(f"database {self}: {cause}") from error


def _kind(error: object, cause: str) -> type[UnavailableError]:
    """Choose the class of error for a driver's error: a full disk, a refusal or an outage."""
    state = getattr(error, "sqlstate", None)
    if state == _DISK_FULL or getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
        return DiskFullError
    return RefusedError if state is None and _REFUSAL.search(cause) else UnavailableError


def _has_several_hosts(url: URL) -> bool:
    hosts = url.query.get("host", url.host or "")
    return isinstance(hosts, tuple) or "," in hosts


def _note_use(_: object, record: Any) -> None:
    record.info["used_at"] = time.monotonic()


def _leave_a_standby(context: Any) -> None:
    """Drop the connection after a write to a read-only standby, so that a retry connects anew.

    By then the standby may have been promoted, or its address may have passed to the primary.
    """
    if getattr(context.original_exception, "sqlstate", None) == _READ_ONLY:
        context.is_disconnect = True


def _parse(text: str) -> URL:
    """Parse a PostgreSQL or SQLite URL, or raise `InputError`."""
    usage = "PHANTOMFIT_DATABASE_URL must be postgresql://USER@HOST/NAME or sqlite:///FILE"
    if text.startswith("sqlite:///"):
        # A folder's name may hold ? or %, which mean something else in a URL.
        path = text.removeprefix("sqlite:///")
        if path in ("", ":memory:"):
            raise InputError(usage)
        return URL.create("sqlite", database=str(Path(path).absolute()))
    try:
        url = make_url(text)
    except (exc.ArgumentError, ValueError):
        raise InputError(usage) from None
    if url.get_backend_name() not in ("postgresql", "postgres"):
        raise InputError(usage)
    return url.set(drivername="postgresql+psycopg")


def _set_up_sqlite(connection: sqlite3.Connection, _: object) -> None:
    """Turn on foreign keys, durable commits, secure deletion and the write-ahead log."""
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA secure_delete = ON")
    # When two processes open a new file at once, this pragma fails without waiting for the lock.
    deadline = time.monotonic() + LOCK_WAIT_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.05)
