"""Brings a database's tables to the version that this release needs."""

import logging
import random
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import exc, func, select

import phantomfit_migrations
from phantomfit_common.errors import InputError
from phantomfit_studies.errors import RefusedError, UnavailableError
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.tables import Base

log = logging.getLogger(__name__)
T = TypeVar("T")

LONGEST_PAUSE_SECONDS = 4.0
_MIGRATION_LOCK = 0x7068616E
_NO_PRIVILEGE = "42501"


def open_database(url: str, *, connections: int = 16) -> Database:
    """Open a database, and make sure that its tables are up to date.

    An embedded database is created or upgraded. An outdated PostgreSQL one raises `InputError`.
    """
    database = Database(url, connections=connections)
    try:
        (upgrade if database.embedded else require_current)(database)
    except BaseException:
        database.close()
        raise
    return database


def alembic_config() -> Config:
    config = Config()
    folder = str(Path(phantomfit_migrations.__file__).parent)
    config.set_main_option("script_location", folder.replace("%", "%%"))
    config.attributes["metadata"] = Base.metadata
    return config


@cache
def known_versions() -> tuple[str, ...]:
    """Return the schema versions that this release has migrations for, newest first."""
    scripts = ScriptDirectory.from_config(alembic_config())
    return tuple(script.revision for script in scripts.walk_revisions())


def stored_version(database: Database) -> str | None:
    """Return the database's schema version, or None if it has no tables.

    Raise `InputError` if the version comes from a later release.
    """
    try:
        with database.read() as session:
            version = MigrationContext.configure(session.connection()).get_current_revision()
    except exc.ProgrammingError as error:
        if getattr(error.orig, "sqlstate", None) != _NO_PRIVILEGE:
            raise
        cause = str(error.orig).partition("\n")[0]
        raise RefusedError(f"database {database}: {cause}") from None
    if version is not None and version not in known_versions():
        raise InputError(
            f"database {database} has schema {version}, which this phantomfit does not know: "
            "install the release that wrote it, or a later one"
        )
    return version


def require_current(database: Database) -> None:
    """Raise `InputError` unless the database has this release's latest schema."""
    if stored_version(database) != known_versions()[0]:
        raise InputError(f"database {database} is not up to date: run `phantomfit db upgrade`")


def upgrade(database: Database) -> None:
    """Migrate the database to the latest schema.

    This is safe to repeat, and to run from several processes at once.
    """
    if database.embedded:
        folder = Path(str(database)).parent
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{folder}: cannot make this folder: {error.strerror}") from None
    if stored_version(database) == known_versions()[0]:
        return
    config = alembic_config()
    try:
        with database.write() as session:
            if not database.embedded:
                session.execute(select(func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
            config.attributes["connection"] = session.connection()
            command.upgrade(config, "head")
    except exc.ProgrammingError as error:
        cause = str(error.orig).partition("\n")[0]
        raise InputError(f"database {database} cannot be upgraded: {cause}") from None


def wait_until_reachable(call: Callable[[], T], seconds: float | None = None) -> T:
    """Retry `call` through an outage, as when a cluster's machines start in any order.

    A `RefusedError` is raised at once. Other outages are raised after `seconds`, if that is given.
    """
    started, pause = time.monotonic(), 0.25
    while True:
        try:
            return call()
        except UnavailableError as error:
            late = seconds is not None and time.monotonic() - started > seconds
            if late or isinstance(error, RefusedError):
                raise
            log.warning("%s; waiting for it", error)
        # The pause is random, so that a thousand workers do not come back in the same instant.
        time.sleep(random.uniform(pause / 2, pause))
        pause = min(2 * pause, LONGEST_PAUSE_SECONDS)
