"""Projects, the audit log, fair shares and fronts. What is stored joins the default project."""

import time

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    # No batch operations: on SQLite they drop the table, and its rows' children with it.
    _add_projects()
    _add_audit()
    _add_shares()
    _add_health()
    op.add_column(
        "results", sa.Column("dropped", sa.Boolean(), nullable=False, server_default=sa.false())
    )


def _add_projects() -> None:
    projects = op.create_table(
        "projects",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.Column("max_cases", sa.Integer()),
        sa.Column("max_trials", sa.Integer()),
        sa.Column("max_slots", sa.Integer()),
        sa.PrimaryKeyConstraint("name", name=op.f("pk_projects")),
    )
    op.bulk_insert(projects, [{"name": "default", "created_at": time.time()}])
    for table in ("cases", "studies"):
        op.add_column(
            table, sa.Column("project", sa.Text(), nullable=False, server_default="default")
        )
        op.create_index(f"ix_{table}_project", table, ["project"])
    op.add_column("tokens", sa.Column("expires_at", sa.Double()))
    op.add_column("tokens", sa.Column("requests_per_second", sa.Integer()))
    op.create_table(
        "grants",
        sa.Column("token_id", sa.Integer(), nullable=False),
        sa.Column("project", sa.Text(), nullable=False),
        sa.Column("role", sa.String(16), nullable=False),
        sa.ForeignKeyConstraint(["token_id"], ["tokens.id"], name=op.f("fk_grants_token_id")),
        sa.ForeignKeyConstraint(["project"], ["projects.name"], name=op.f("fk_grants_project")),
        sa.PrimaryKeyConstraint("token_id", "project", name=op.f("pk_grants")),
    )
    op.execute(
        "INSERT INTO grants (token_id, project, role) "
        "SELECT id, 'default', CASE scope WHEN 'write' THEN 'owner' ELSE 'viewer' END FROM tokens"
    )
    # The grants replace it. A server of schema 0002 that was left running would show every
    # project to every token; without this column it lets nobody in. (SQLite drops a column only
    # from 3.35 on, which RETURNING needs too.)
    op.execute("ALTER TABLE tokens DROP COLUMN scope")


def _add_audit() -> None:
    op.create_table(
        "audit",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("at", sa.Double(), nullable=False),
        sa.Column("project", sa.Text(), nullable=False),
        sa.Column("who", sa.Text(), nullable=False),
        sa.Column("token_id", sa.Integer()),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("what", sa.Text(), nullable=False),
        sa.Column("status", sa.Integer()),
        sa.Column("case_id", sa.Integer()),
        sa.Column("study_id", sa.Integer()),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_audit")),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_audit_project_id", "audit", ["project", "id"])


def _add_shares() -> None:
    op.add_column(
        "studies", sa.Column("priority", sa.Integer(), nullable=False, server_default="0")
    )
    op.add_column("studies", sa.Column("served_at", sa.Double()))
    op.drop_index("ix_trials_state_study_id", "trials")
    op.create_index("ix_trials_state_study_id_id", "trials", ["state", "study_id", "id"])
    # Messages no longer stand for single trials. A worker of schema 0002 that was left running
    # would ignore shares and quotas; without this column each of its claims fails, and says so.
    op.execute("ALTER TABLE trials DROP COLUMN sent_at")
    op.create_table(
        "fronts",
        sa.Column("study_id", sa.Integer(), nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("members", sa.JSON(), nullable=False),
        sa.ForeignKeyConstraint(
            ["study_id"], ["studies.id"], name=op.f("fk_fronts_study_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("study_id", name=op.f("pk_fronts")),
    )


def _add_health() -> None:
    op.add_column("studies", sa.Column("warning", sa.Text()))
    op.add_column("trials", sa.Column("failures", sa.JSON()))
    for name in ("release", "succeeded_on", "trouble"):
        op.add_column("workers", sa.Column(name, sa.Text()))
    op.create_table(
        "faults",
        sa.Column("place", sa.Text(), nullable=False),
        sa.Column("engine", sa.Text(), nullable=False),
        sa.Column("count", sa.Integer(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("place", "engine", name=op.f("pk_faults")),
    )
    op.create_table(
        "servers",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("release", sa.Text(), nullable=False),
        sa.Column("started_at", sa.Double(), nullable=False),
        sa.Column("stepped_at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("name", name=op.f("pk_servers")),
    )
