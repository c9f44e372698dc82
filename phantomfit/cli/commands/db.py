"""`phantomfit db`: the database that `PHANTOMFIT_DATABASE_URL` names, or the embedded one."""

import os
from contextlib import closing
from pathlib import Path

from phantomfit.cli.menu import menu
from phantomfit.cli.printing import say
from phantomfit_common.errors import InputError


def upgrade() -> None:
    """Create the tables, or bring them up to date. Safe to repeat.

    With PHANTOMFIT_SERVER_PASSWORD and PHANTOMFIT_WORKER_PASSWORD, it also makes PostgreSQL roles
    that have only the rights of a server and of a worker.
    """
    from phantomfit_studies.access.database_roles import Kind, set_up_roles
    from phantomfit_studies.settings import read_settings
    from phantomfit_studies.storage import schema
    from phantomfit_studies.storage.database import Database

    with closing(Database(read_settings().url)) as database:
        schema.upgrade(database)
        say(f"{database} is at schema {schema.stored_version(database)}")
        passwords: dict[Kind, str] = {
            "server": os.environ.get("PHANTOMFIT_SERVER_PASSWORD", ""),
            "worker": os.environ.get("PHANTOMFIT_WORKER_PASSWORD", ""),
        }
        for role in set_up_roles(database, passwords):
            say(f"Role {role} is up to date")


def check() -> None:
    """Exit with status 0 if the database answers and is up to date."""
    from phantomfit_studies.settings import read_settings
    from phantomfit_studies.storage import schema
    from phantomfit_studies.storage.database import Database

    with closing(Database(read_settings().url)) as database:
        if database.embedded and not Path(str(database)).exists():
            raise InputError(f"database {database} does not exist: run `phantomfit db upgrade`")
        schema.require_current(database)
        say(f"{database} is up to date")


app = menu("db", "Set up or check the service's database.", {"Commands": [upgrade, check]})
