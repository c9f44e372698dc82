"""A study's model, refinements and verdicts, and the part that a case has."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    # No batch operations: on SQLite they drop the table, and its rows' children with it.
    op.add_column("cases", sa.Column("part", sa.Text(), nullable=True))
    op.add_column("cases", sa.Column("upgraded_phantom", sa.LargeBinary(), nullable=True))
    op.add_column("studies", sa.Column("model", sa.Integer(), nullable=False, server_default="1"))
    op.add_column(
        "studies", sa.Column("refine", sa.Boolean(), nullable=False, server_default=sa.false())
    )
    op.add_column(
        "studies", sa.Column("refining", sa.Integer(), nullable=False, server_default="0")
    )
    op.add_column("studies", sa.Column("verdict", sa.JSON(), nullable=True))
    op.add_column("trials", sa.Column("refines", sa.Integer(), nullable=True))
    op.add_column("trials", sa.Column("other_dice", sa.JSON(), nullable=True))
    # A worker of schema 0001 that was left running would take a refinement for a trial. Without
    # the column that it knows, each of its claims fails, and says so in its log.
    op.execute("ALTER TABLE trials RENAME COLUMN lease_token TO token")
