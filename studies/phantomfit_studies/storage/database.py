"""Connections, transactions and the clock, alike on SQLite and PostgreSQL."""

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
from phantomfit_studies.errors import UnavailableError

LOCK_WAIT_SECONDS = 60
# PostgreSQL ends a transaction that is silent for this long, so that a frozen process or a node
# that lost its network cannot keep a study locked.
SILENT_TRANSACTION_SECONDS = 15


class _Clock(FunctionElement[float]):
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
    return session.execute(select(CLOCK)).scalar_one()


class Database:
    """A pool of connections that threads may share. Nothing connects until it is used."""

    def __init__(self, url: str) -> None:
        self.url = _parse(url)
        self.embedded = self.url.get_backend_name() == "sqlite"
        arguments: dict[str, Any]
        if self.embedded:
            arguments = {"timeout": LOCK_WAIT_SECONDS, "isolation_level": None}
        else:
            defaults = {"connect_timeout": 10, "keepalives_idle": 30, "tcp_user_timeout": 60_000}
            arguments = {key: value for key, value in defaults.items() if key not in self.url.query}
        self.engine = create_engine(
            self.url,
            connect_args=arguments,
            pool_size=8,
            max_overflow=8,
            pool_pre_ping=not self.embedded,
            pool_use_lifo=True,
            hide_parameters=True,
        )
        event.listen(self.engine, "connect", _set_up_sqlite if self.embedded else _set_up_server)
        self._reader = (
            self.engine
            if self.embedded
            else self.engine.execution_options(isolation_level="AUTOCOMMIT")
        )
        # SQLite makes a waiting writer sleep and poll; threads queue here instead.
        self._turn: AbstractContextManager[Any] = (
            threading.Lock() if self.embedded else nullcontext()
        )

    def __str__(self) -> str:
        """Where the database is, with no secret."""
        if self.embedded:
            return str(self.url.database)
        return self.url.set(drivername="postgresql", query={}).render_as_string()

    @contextmanager
    def read(self) -> Iterator[Session]:
        """A session with no transaction: each statement sees what was committed before it."""
        with self._reachable(), Session(self._reader) as session:
            yield session

    @contextmanager
    def write(self) -> Iterator[Session]:
        """One transaction, committed when the block ends."""
        with (
            self._turn,
            self._reachable(),
            Session(self.engine, expire_on_commit=False) as session,
            session.begin(),
        ):
            if self.embedded:
                # SQLite has no row locks; its one write lock, taken first, stands for them.
                session.connection().exec_driver_sql("BEGIN IMMEDIATE")
            yield session

    def close(self) -> None:
        self.engine.dispose()

    @contextmanager
    def _reachable(self) -> Iterator[None]:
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
            raise UnavailableError(f"database {self}: {cause}") from error


def _parse(text: str) -> URL:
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
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute("PRAGMA synchronous = FULL")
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


def _set_up_server(connection: Any, _: object) -> None:
    connection.execute(f"SET idle_in_transaction_session_timeout = '{SILENT_TRANSACTION_SECONDS}s'")
    connection.execute(f"SET lock_timeout = '{LOCK_WAIT_SECONDS}s'")
    connection.commit()
