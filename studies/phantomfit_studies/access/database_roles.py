"""Sets up PostgreSQL roles for servers and workers, each with only the rights that it needs.

A role's name starts with the database's name, since all databases on one PostgreSQL server share
their roles.
"""

import re
from collections.abc import Mapping
from typing import Any, Literal

import psycopg
from psycopg import sql
from sqlalchemy import text

from phantomfit_common.errors import InputError
from phantomfit_studies.errors import RefusedError
from phantomfit_studies.states import TrialState
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.held_work import TOKENS_SETTING, TRIALS_SETTING
from phantomfit_studies.storage.records import TUNING_FILE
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
        "jobs": "SELECT, UPDATE (progress)",
        "job_studies": "SELECT",
        "job_files": "SELECT, INSERT",
    },
}
# Selects the studies whose leases this transaction has presented. A lease still counts during the
# transaction that ends it.
_HELD = f"""
    SELECT study_id FROM trials
    WHERE id = ANY (string_to_array(current_setting('{TRIALS_SETTING}', true), ',')::int[])
    AND token = ANY (string_to_array(current_setting('{TOKENS_SETTING}', true), ','))
    AND coalesce(ended_at >= extract(epoch FROM transaction_timestamp()), true)"""
_STARTED_HELD = f"SELECT job_id FROM job_studies WHERE started AND study_id IN ({_HELD})"
_ROWS_OF_HELD_WORK = {
    "cases": f"id IN (SELECT case_id FROM studies WHERE id IN ({_HELD}))",
    "results": f"(SELECT study_id FROM trials WHERE id = trial_id) IN ({_HELD})",
    "jobs": f"study_id IN ({_HELD}) OR id IN ({_STARTED_HELD})",
    "job_files": f"""
        job_id IN (SELECT id FROM jobs WHERE study_id IN ({_HELD}))
        OR (name = '{TUNING_FILE}' AND job_id IN ({_STARTED_HELD}))""",
}


def require_rights(database: Database, kind: Kind) -> None:
    """Raise `RefusedError` unless the database's user has the rights of this kind of role."""
    if database.embedded:
        return
    needed = [
        (table, right, column or None)
        for table, rights in _RIGHTS[kind].items()
        for right, columns in re.findall(r"([A-Z]+)(?: \((.*?)\))?", rights)
        for column in columns.split(", ")
    ]
    tables, rights, columns = map(list, zip(*needed, strict=True))
    query = text("""
        SELECT current_user, name, privilege
        FROM unnest(CAST(:tables AS text[]), CAST(:rights AS text[]), CAST(:columns AS text[]))
            AS needed (name, privilege, field)
        WHERE NOT CASE WHEN field IS NULL THEN has_table_privilege(to_regclass(name), privilege)
            ELSE has_column_privilege(to_regclass(name), field, privilege) END
        LIMIT 1""")
    with database.read() as session:
        lists = {"tables": tables, "rights": rights, "columns": columns}
        missing = session.execute(query, lists).first()
    if missing:
        user, table, right = missing
        raise RefusedError(
            f"database {database}: permission denied for table {table}: a {kind} needs {right} on "
            f"it, which {user} lacks; use the {kind}'s role, or run `phantomfit db upgrade`"
        )


def set_up_roles(database: Database, passwords: Mapping[Kind, str]) -> list[str]:
    """Create or update the server's and the worker's roles, and return their names.

    A missing role is created only if `passwords` has a password for it. Every role that exists is
    given the rights that this release needs. This is safe to repeat, and does nothing on SQLite.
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
    """Set one role's password, grants and row security policies, and return its name.

    Return None if the role does not exist and there is no password to create it with.
    """
    database, schema = connection.execute("SELECT current_database(), current_schema()").fetchone()
    name = f"{database}_{kind}"
    names = {"role": name, "database": database, "schema": schema}

    def run(statement: str, **values: sql.Composable) -> None:
        known = {key: sql.Identifier(it) for key, it in names.items()}
        connection.execute(sql.SQL(statement).format(**known, **values))

    exists = connection.execute("SELECT FROM pg_roles WHERE rolname = %s", [name]).rowcount
    if password:
        # The password is hashed here, so that it never appears in PostgreSQL's log.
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
    for table, rows in _ROWS_OF_HELD_WORK.items() if kind == "worker" else ():
        run(f"ALTER TABLE {table} ENABLE ROW LEVEL SECURITY")
        for policy in ("all_rows", "held_work"):
            run(f"DROP POLICY IF EXISTS {policy} ON {table}")
        run(f"CREATE POLICY all_rows ON {table} USING (true)")
        run(
            f"CREATE POLICY held_work ON {table} AS RESTRICTIVE TO {{role}}"
            f" USING ({rows}) WITH CHECK (true)"
        )
    return name
