"""Jobs with their files, each project's retention rule, and the warnings of a case."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    # No batch operations: on SQLite they drop the table, and its rows' children with it.
    op.add_column(
        "projects", sa.Column("keep_days", sa.Double(), server_default="30", nullable=False)
    )
    op.add_column("cases", sa.Column("warnings", sa.JSON(none_as_null=True), nullable=True))
    op.add_column("audit", sa.Column("job_id", sa.Integer(), nullable=True))
    states = ("queued", "running", "completed", "failed", "cancelled")
    op.create_table(
        "jobs",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("study_id", sa.Integer(), nullable=False),
        sa.Column("parent_id", sa.Integer(), nullable=True),
        sa.Column("project", sa.Text(), server_default="default", nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("operation", sa.Text(), nullable=False),
        sa.Column("options", sa.JSON(none_as_null=True), nullable=False),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.Column("uploaded_at", sa.Double(), nullable=False),
        sa.Column("runs_taken", sa.Integer(), nullable=False),
        sa.Column("area", sa.Text(), nullable=True),
        sa.Column("progress", sa.JSON(none_as_null=True), nullable=True),
        sa.Column(
            "outcome",
            sa.Enum(*states, name="jobstate", native_enum=False, length=16),
            nullable=True,
        ),
        sa.Column("reason", sa.Text(), nullable=True),
        sa.Column("result", sa.JSON(none_as_null=True), nullable=True),
        sa.Column("artifacts", sa.JSON(none_as_null=True), nullable=True),
        sa.Column("ended_at", sa.Double(), nullable=True),
        sa.Column("expired_at", sa.Double(), nullable=True),
        sa.ForeignKeyConstraint(
            ["study_id"], ["studies.id"], name="fk_jobs_study_id", ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("id", name="pk_jobs"),
        sa.UniqueConstraint("study_id", name="uq_jobs_study_id"),
        sqlite_autoincrement=True,
    )
    for column in ("outcome", "parent_id", "project"):
        op.create_index(f"ix_jobs_{column}", "jobs", [column])
    op.create_table(
        "job_studies",
        sa.Column("job_id", sa.Integer(), nullable=False),
        sa.Column("folder", sa.Text(), nullable=False),
        sa.Column("study_id", sa.Integer(), nullable=False),
        sa.Column("started", sa.Boolean(), nullable=False),
        sa.Column("waits", sa.Boolean(), nullable=False),
        sa.Column("engine", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["job_id"], ["jobs.id"], name="fk_job_studies_job_id", ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("job_id", "folder", name="pk_job_studies"),
    )
    op.create_index("ix_job_studies_study_id", "job_studies", ["study_id"])
    op.create_table(
        "job_files",
        sa.Column("job_id", sa.Integer(), nullable=False),
        sa.Column("area", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("part", sa.Integer(), nullable=False),
        sa.Column("data", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["job_id"], ["jobs.id"], name="fk_job_files_job_id", ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("job_id", "area", "name", "part", name="pk_job_files"),
    )
