"""Finds out whether the database could store a result just now."""

import shutil
from contextlib import suppress
from pathlib import Path

from phantomfit_studies.errors import DiskFullError
from phantomfit_studies.storage.database import Database

LEAST_FREE_BYTES = 2**20
PROBE_ROWS = 256
"""The number of rows that the probe writes. At a kilobyte each, they equal a few results."""


def check_writable(database: Database) -> None:
    """Raise an error unless the database could store a result now.

    A full disk raises `DiskFullError`. Other causes, such as a read-only standby, raise another
    `UnavailableError`.
    """
    if database.embedded:
        if is_full(Path(str(database)).parent):
            raise DiskFullError(f"database {database}: the disk is full")
        return
    # PostgreSQL cannot be asked for its free space. A new table needs new blocks, whereas a row in
    # an old one might find room that another has left.
    with database.write() as session:
        session.connection().exec_driver_sql(
            "CREATE TEMPORARY TABLE probe ON COMMIT DROP AS "
            f"SELECT repeat('x', 1000) FROM generate_series(1, {PROBE_ROWS})"
        )


def is_full(folder: Path) -> bool:
    """Say whether the folder's disk is known to have less than `LEAST_FREE_BYTES` free."""
    with suppress(OSError):
        usage = shutil.disk_usage(folder)
        return usage.total > 0 and usage.free < LEAST_FREE_BYTES
    return False
