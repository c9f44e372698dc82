"""The model that a case's new studies take, and searches that end when they stop improving."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    # No batch operations: on SQLite they drop the table, and its rows' children with it.
    op.add_column("cases", sa.Column("model", sa.Integer(), nullable=True))
    op.add_column("studies", sa.Column("patience", sa.Integer(), nullable=True))
    op.add_column("studies", sa.Column("ended_early", sa.Text(), nullable=True))
