"""Alembic's entry point. `studies.schema` supplies the connection and owns the transaction."""

from alembic import context

from studies.tables import Base

context.configure(
    connection=context.config.attributes["connection"],
    target_metadata=Base.metadata,
    render_as_batch=True,
)
context.run_migrations()
