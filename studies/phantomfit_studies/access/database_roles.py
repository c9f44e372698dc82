"""PostgreSQL's roles for servers and workers, each with no more rights than its work needs.

They are called after the database, since all databases of one PostgreSQL share their roles.
"""

from collections.abc import Mapping
from typing import Any, Literal

import psycopg
from psycopg import sql

from phantomfit_common.errors import InputError
from phantomfit_studies.states import TrialState
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.tables import Base, CaseRow

Kind = Literal["server", "worker"]

_ALL = "SELECT, INSERT, UPDATE, DELETE"
_PROGRESS = (
    *("state", "reason", "warning", "revision", "verdict", "ended_at", "served_at"),
    *(*TrialState, "failures_in_a_row", "refining"),
)
_FOR_SIMULATING = [it.name for it in CaseRow.__table__.columns if it.name != "archive"]
_RIGHTS: dict[Kind, dict[str, str]] = {
    "server": {
        **dict.fromkeys(Base.metadata.tables, _ALL),
        "audit": "SELECT, INSERT",
        "alembic_version": "SELECT",
    },
    "worker": {
        **dict.fromkeys(("alembic_version", "projects", "servers"), "SELECT"),
        "cases": f"SELECT ({', '.join(_FOR_SIMULATING)})",
        "studies": f"SELECT, UPDATE ({', '.join(_PROGRESS)})",
        # The result that completes a study also queues its refinement.
        **dict.fromkeys(("trials", "results"), "SELECT, INSERT, UPDATE"),
        **dict.fromkeys(("workers", "faults"), _ALL),
    },
}


def set_up_roles(database: Database, passwords: Mapping[Kind, str]) -> list[str]:
    """Makes the roles that have a password here, and gives those that exist the rights that this
    release needs. Returns their names. Safe to repeat.
    """
    if database.embedded:
        return []
    try:
        with database.write() as session:
            connection = session.connection().connection.driver_connection
            found = [_set_up(connection, kind, passwords.get(kind)) for kind in _RIGHTS]
    except psycopg.Error as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"database {database}: its roles cannot be set up: {cause}") from None
    return [name for name in found if name]


def _set_up(connection: Any, kind: Kind, password: str | None) -> str | None:
    database, schema = connection.execute("SELECT current_database(), current_schema()").fetchone()
    name = f"{database}_{kind}"
    names = {"role": name, "database": database, "schema": schema}

    def run(statement: str, **values: sql.Composable) -> None:
        known = {key: sql.Identifier(it) for key, it in names.items()}
        connection.execute(sql.SQL(statement).format(**known, **values))

    exists = connection.execute("SELECT FROM pg_roles WHERE rolname = %s", [name]).rowcount
    if password:
        # Hashed here, so that the server's log never holds it.
        hashed = connection.pgconn.encrypt_password(password.encode(), name.encode()).decode()
        verb = "ALTER" if exists else "CREATE"
        run(verb + " ROLE {role} LOGIN PASSWORD {hashed}", hashed=sql.Literal(hashed))
    elif not exists:
        return None
    run("GRANT CONNECT, TEMPORARY ON DATABASE {database} TO {role}")
    run("GRANT USAGE ON SCHEMA {schema} TO {role}")
    run("GRANT USAGE ON ALL SEQUENCES IN SCHEMA {schema} TO {role}")
    for table in _RIGHTS["server"]:
        run("REVOKE ALL ON {table} FROM {role}", table=sql.Identifier(table))
        if rights := _RIGHTS[kind].get(table):
            run(f"GRANT {rights} ON {{table}} TO {{role}}", table=sql.Identifier(table))
    return name
