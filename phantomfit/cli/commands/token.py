"""`phantomfit token`: manages the API's tokens. It works on the database, and needs no server."""

import re
from typing import Annotated

import typer

from phantomfit.cli.commands.operating import service_database, when
from phantomfit.cli.flags import flag
from phantomfit.cli.menu import command, menu
from phantomfit.cli.printing import print_table, say
from phantomfit_common.errors import InputError
from phantomfit_studies.states import Role

_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}

WhichTokens = Annotated[
    str,
    typer.Argument(
        metavar="NAME|ID", help="A token's id, or a name for all tokens with that name."
    ),
]


def create(
    name: Annotated[str, typer.Argument(metavar="NAME", help="Who or what will use the token.")],
    read_only: Annotated[
        bool, typer.Option("--read-only", help="Allow reading and downloading, but no changes.")
    ] = False,
    projects: Annotated[
        list[str] | None,
        flag(
            "NAME", "A project that it may use; repeat for each (default: `default`).", "--project"
        ),
    ] = None,
    role: Annotated[
        Role | None,
        typer.Option(
            help="The token's role (default: owner). Only owners can delete, or read the audit log."
        ),
    ] = None,
    expires: Annotated[
        str | None, flag("TIME", "Time until it expires, such as 12h or 90d.")
    ] = None,
    rate: Annotated[
        int | None,
        flag("N", "Most requests per second (default: the server's limit).", min=1, max=10**6),
    ] = None,
) -> None:
    """Print a new token. Only its hash is stored, so it cannot be shown again."""
    from phantomfit_studies.access.tokens import create_token
    from phantomfit_studies.storage.tables import DEFAULT_PROJECT

    if read_only and role not in (None, Role.VIEWER):
        raise InputError(f"--read-only means the role viewer, not {role}")
    role = Role.VIEWER if read_only else role or Role.OWNER
    roles = dict.fromkeys(projects or [DEFAULT_PROJECT], role)
    seconds = None if expires is None else _seconds(expires)
    with service_database() as database:
        say(
            create_token(
                database, name, projects=roles, expires_in=seconds, requests_per_second=rate
            )
        )


@command(name="list")
def list_all() -> None:
    """List the tokens, with their roles."""
    from phantomfit_studies.access.tokens import list_tokens

    with service_database() as database:
        rows = [
            (
                *(it.id, it.name, it.scope, when(it.created_at), when(it.revoked_at)),
                *(when(it.expires_at), it.requests_per_second),
                ",".join(f"{project}:{role}" for project, role in it.projects.items()),
            )
            for it in list_tokens(database)
        ]
    header = ("id", "name", "scope", "created", "revoked", "expires", "rate", "projects")
    print_table(header, rows, "There are no tokens.")


def grant(
    token: WhichTokens,
    project: Annotated[str, typer.Argument(metavar="PROJECT", help="The project's name.")],
    role: Annotated[Role, typer.Option(help="The token's role in the project.")] = Role.MEMBER,
    remove: Annotated[
        bool, typer.Option("--remove", help="Remove the token's access to the project.")
    ] = False,
) -> None:
    """Give a token a role in a project, or change the one that it has."""
    from phantomfit_studies.access.tokens import set_role

    with service_database() as database:
        for it in set_role(database, token, project, None if remove else role):
            has = "no role" if remove else f"the role {role}"
            say(f"Token {it.id} ({it.name}) has {has} in {project}.")


def revoke(token: WhichTokens) -> None:
    """Revoke a token. Every server refuses it from the next request on."""
    from phantomfit_studies.access.tokens import revoke_tokens

    with service_database() as database:
        for revoked in revoke_tokens(database, token):
            say(f"Token {revoked.id} ({revoked.name}) is revoked.")


def _seconds(text: str) -> int:
    """Convert a duration such as `12h` or `90d` to seconds."""
    if not (match := re.fullmatch(r"([1-9][0-9]{0,4})([smhd])", text)):
        raise InputError(f"--expires {text}: give a number and s, m, h or d, such as 90d")
    return int(match[1]) * _UNIT_SECONDS[match[2]]


app = menu(
    "token",
    "Create, list or revoke tokens for the API.",
    {"Commands": [create, list_all, grant, revoke]},
)
