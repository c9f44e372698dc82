"""Tells PostgreSQL which leases a worker holds, since its role may read only that work's data.

`access/database_roles.py` sets up the row security policies that check the leases.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.storable import plain_text

TRIALS_SETTING, TOKENS_SETTING = "phantomfit.trials", "phantomfit.tokens"


def show_leases(session: Session, tokens: Mapping[int, str]) -> None:
    """Present the leases' tokens, by trial id, until the end of this transaction."""
    if session.get_bind().dialect.name == "postgresql":
        session.execute(
            select(
                func.set_config(TRIALS_SETTING, ",".join(map(str, tokens)), True),
                func.set_config(TOKENS_SETTING, plain_text(",".join(tokens.values())), True),
            )
        )


class _Holding(Database):
    """A view of a database that uses its connections, and presents a lease in each transaction."""

    def __init__(self, database: Database, tokens: Mapping[int, str]) -> None:
        vars(self).update(vars(database))
        self._database, self._tokens = database, tokens

    @contextmanager
    def write(self) -> Iterator[Session]:
        with self._database.write() as session:
            show_leases(session, self._tokens)
            yield session

    # A setting must not outlive a transaction, so reading needs one too.
    read = write


def holding(database: Database, trial_id: int, token: str) -> Database:
    """Return a view of the database in which the holder of this lease can read its work's data."""
    return database if database.embedded else _Holding(database, {trial_id: token})
