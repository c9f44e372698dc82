"""`phantomfit token`: who may use the API. It works on the database, so no server need run."""

from contextlib import closing
from datetime import datetime
from typing import TYPE_CHECKING, Annotated

import typer

from phantomfit.terminal.menu import command, menu
from phantomfit.terminal.printing import print_table

if TYPE_CHECKING:
    from phantomfit_studies.storage.database import Database


def create(
    name: Annotated[str, typer.Argument(metavar="NAME", help="Who or what will use it.")],
    read_only: Annotated[
        bool, typer.Option("--read-only", help="It can look and download, but change nothing.")
    ] = False,
) -> None:
    """Print a new token. Only its hash is stored, so it cannot be shown again."""
    from phantomfit_studies.access.tokens import create_token

    with closing(_database()) as database:
        typer.echo(create_token(database, name, "read" if read_only else "write"))


@command(name="list")
def list_all() -> None:
    """List the tokens' ids, names and scopes."""
    from phantomfit_studies.access.tokens import list_tokens

    with closing(_database()) as database:
        rows = [
            (it.id, it.name, it.scope, _when(it.created_at), _when(it.revoked_at))
            for it in list_tokens(database)
        ]
    print_table(("id", "name", "scope", "created", "revoked"), rows, "There are no tokens.")


def revoke(
    token: Annotated[
        str, typer.Argument(metavar="NAME|ID", help="A name revokes all that bear it.")
    ],
) -> None:
    """Revoke a token. Every server refuses it from the next request on."""
    from phantomfit_studies.access.tokens import revoke_tokens

    with closing(_database()) as database:
        for revoked in revoke_tokens(database, token):
            typer.echo(f"Token {revoked.id} ({revoked.name}) is revoked.")


def _database() -> "Database":
    from phantomfit_studies.settings import read_settings
    from phantomfit_studies.storage.schema import open_database

    return open_database(read_settings().url)


def _when(seconds: float | None) -> str | None:
    return None if seconds is None else f"{datetime.fromtimestamp(seconds):%Y-%m-%d %H:%M}"


app = menu(
    "token", "Create, list or revoke tokens for the API.", {"Commands": [create, list_all, revoke]}
)
