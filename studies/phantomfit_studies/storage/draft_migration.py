"""Drafts the next migration. Developers run this module with a description of what changed."""

import sys
import tempfile

from alembic import command

from phantomfit_studies.storage import schema
from phantomfit_studies.storage.database import Database


def draft(message: str) -> None:
    """Write a migration for the difference between the tables and the existing migrations."""
    config = schema.alembic_config()
    config.set_main_option("file_template", "v%%(rev)s_%%(slug)s")
    with tempfile.TemporaryDirectory() as folder:
        database = Database(f"sqlite:///{folder}/draft.db")
        with database.write() as session:
            config.attributes["connection"] = session.connection()
            command.upgrade(config, "head")
            number = f"{len(schema.known_versions()) + 1:04}"
            command.revision(config, message, autogenerate=True, rev_id=number)
        database.close()


if __name__ == "__main__":
    draft(sys.argv[1])
