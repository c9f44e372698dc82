"""A study's constraints, and all that a trial of such a study returned."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    # No batch operations: on SQLite they drop the table, and its rows' children with it.
    op.add_column("studies", sa.Column("constraints", sa.JSON(), nullable=True))
    op.add_column("trials", sa.Column("outputs", sa.JSON(), nullable=True))
