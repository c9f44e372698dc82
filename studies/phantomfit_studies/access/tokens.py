"""Creates, finds and revokes bearer tokens.

Only a digest of each secret is stored, so a copy of the database lets nobody in.
"""

import hashlib
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Literal, NamedTuple

from sqlalchemy import bindparam, delete, null, select, update

from phantomfit_common.errors import InputError
from phantomfit_studies.access.audit import note_command
from phantomfit_studies.errors import ForbiddenError, NotFoundError
from phantomfit_studies.states import Role
from phantomfit_studies.storage.database import CLOCK, Database, now
from phantomfit_studies.storage.quotas import project_row
from phantomfit_studies.storage.records import JOBS
from phantomfit_studies.storage.tables import (
    DEFAULT_PROJECT,
    MAX_ID,
    CaseRow,
    GrantRow,
    JobRow,
    StudyRow,
    TokenRow,
)

Scope = Literal["read", "write"]

SIGN_IN = "sign-in link"
SIGN_INS_KEPT = 5


class Subject(NamedTuple):
    """The case, study or job that a request is about."""

    kind: Literal["case", "study", "job"]
    id: int


@dataclass(frozen=True)
class Token:
    """A bearer token's record, without its secret.

    `projects` gives its role in each project. It sees no other project, nor anything in one.
    """

    id: int
    name: str
    created_at: float
    revoked_at: float | None
    expires_at: float | None
    requests_per_second: int | None
    projects: dict[str, Role]

    @property
    def scope(self) -> Scope:
        """The scope is "write" if the token is a member or owner anywhere, and else "read"."""
        return "write" if self.projects_as(Role.MEMBER) else "read"

    def projects_as(self, role: Role) -> list[str]:
        """List the projects in which the token has this role or a higher one."""
        return [name for name, held in self.projects.items() if held.covers(role)]

    def require(self, project: str, role: Role) -> None:
        """Raise `ForbiddenError` unless the token has at least this role in the project.

        A project in which it has no role raises `NotFoundError`, as if it did not exist.
        """
        if (held := self.projects.get(project)) is None:
            raise NotFoundError(f"there is no project {project!r}")
        if not held.covers(role):
            raise ForbiddenError(
                f"this needs the role {role} in project {project}, where this token is {held}"
            )

    def project_to_add_to(self, named: str | None) -> str:
        """Choose the project for a new case, study or job, and check that the token may add to it.

        This is the named project, or else the only one that the token may add to, or else the
        default project.
        """
        if named is None:
            choices = self.projects_as(Role.MEMBER)
            if len(choices) != 1 and DEFAULT_PROJECT not in choices:
                raise InputError(f"project: name one of {', '.join(choices)}")
            named = choices[0] if len(choices) == 1 else DEFAULT_PROJECT
        self.require(named, Role.MEMBER)
        return named


class Authorization(NamedTuple):
    """A token that was looked up for a request, with the project of the request's subject.

    `project` is None if there is no subject, or if it does not exist. `now` is the time of the
    look-up on the database's clock.
    """

    token: Token
    project: str | None
    now: float

    @property
    def expired(self) -> bool:
        return self.token.expires_at is not None and self.token.expires_at <= self.now


_LIVE = TokenRow.revoked_at.is_(None)
_TOKENS = (
    select(
        *(TokenRow.id, TokenRow.name, TokenRow.created_at, TokenRow.revoked_at),
        *(TokenRow.expires_at, TokenRow.requests_per_second, GrantRow.project, GrantRow.role),
    )
    .outerjoin(GrantRow)
    .order_by(TokenRow.id, GrantRow.project)
)
_OWNERS: dict[str | None, Any] = {
    None: null(),
    "case": select(CaseRow.project).where(CaseRow.id == bindparam("id")).scalar_subquery(),
    "study": select(StudyRow.project)
    .where(StudyRow.id == bindparam("id"), StudyRow.engine != JOBS)
    .scalar_subquery(),
    "job": select(JobRow.project).where(JobRow.id == bindparam("id")).scalar_subquery(),
}
_PASSES = {
    kind: _TOKENS.add_columns(owner, CLOCK).where(TokenRow.digest == bindparam("digest"), _LIVE)
    for kind, owner in _OWNERS.items()
}


def create_token(
    database: Database,
    name: str,
    scope: Scope = "write",
    *,
    projects: Mapping[str, Role] | None = None,
    expires_in: float | None = None,
    requests_per_second: int | None = None,
) -> str:
    """Create a token and return its secret, which cannot be recovered later.

    `expires_in` is in seconds. Without `projects`, the token is an owner of the default project, or
    a viewer of it if `scope` is "read".
    """
    name = name.strip()
    if not 0 < len(name) <= 100 or not name.isprintable():
        raise InputError("a token's name must be 1 to 100 printable characters")
    if name.isdigit():
        raise InputError(f"a token cannot be named {name}, which would be taken for an id")
    projects = projects or {DEFAULT_PROJECT: Role.OWNER if scope == "write" else Role.VIEWER}
    secret = f"pf_{secrets.token_urlsafe(32)}"
    with database.write() as session:
        row = TokenRow(name=name, digest=digest_of(secret), created_at=now(session))
        row.expires_at = None if expires_in is None else row.created_at + expires_in
        row.requests_per_second = requests_per_second
        session.add(row)
        session.flush()
        for project, role in projects.items():
            project_row(session, project)
            session.add(GrantRow(token_id=row.id, project=project, role=role))
            note_command(session, project, "change", f"created token {row.id} ({name}) as {role}")
    return secret


def create_sign_in_token(database: Database) -> str:
    """Create a token for the dashboard's sign-in link, and return its secret.

    The latest `SIGN_INS_KEPT` such tokens stay valid, so that an open dashboard survives a restart
    of its server. Older ones are revoked.
    """
    secret = create_token(database, SIGN_IN)
    earlier = [it for it in list_tokens(database) if it.name == SIGN_IN]
    _revoke(database, [it for it in earlier if not it.revoked_at][:-SIGN_INS_KEPT])
    return secret


def find_authorization(
    database: Database, secret: str, subject: Subject | None = None
) -> Authorization | None:
    """Look up a secret's token and the project that owns the subject, in one query.

    Return None if the secret is unknown or revoked. An expired token is still returned.
    """
    kind, key = subject or (None, 0)
    values = {"digest": digest_of(secret), "id": key if 0 < key <= MAX_ID else 0}
    with database.read() as session:
        rows = session.connection().execute(_PASSES[kind], values).all()
    return Authorization(_record(rows), *rows[0][-2:]) if rows else None


def find_token(database: Database, secret: str) -> Token | None:
    """Return the secret's token, or None if it is unknown, revoked or expired."""
    found = find_authorization(database, secret)
    return found.token if found and not found.expired else None


def list_tokens(database: Database) -> list[Token]:
    """List all tokens, oldest first, including the revoked ones."""
    with database.read() as session:
        rows = session.execute(_TOKENS).all()
    return [_record(list(own)) for _, own in groupby(rows, lambda row: row.id)]


def revoke_tokens(database: Database, name_or_id: str) -> list[Token]:
    """Revoke and return the token with this id, or all with this name. This is safe to repeat."""
    _revoke(database, [it for it in _named(database, name_or_id) if not it.revoked_at])
    return _named(database, name_or_id)


def set_role(database: Database, name_or_id: str, project: str, role: Role | None) -> list[Token]:
    """Set a token's role in a project, or remove its access if `role` is None.

    A name selects every token of that name that has not been revoked. Return the selected tokens as
    they were before the change.
    """
    if not (tokens := [it for it in _named(database, name_or_id) if not it.revoked_at]):
        raise InputError(f"token {name_or_id!r} has been revoked")
    with database.write() as session:
        project_row(session, project)
        for token in tokens:
            session.execute(delete(GrantRow).filter_by(token_id=token.id, project=project))
            if role:
                session.add(GrantRow(token_id=token.id, project=project, role=role))
            what = (
                f"gave token {token.id} ({token.name}) {f'the role {role}' if role else 'no role'}"
            )
            note_command(session, project, "change", what)
    return tokens


def digest_of(secret: str) -> str:
    """Return the SHA-256 digest under which a secret is stored."""
    # A secret is 256 random bits, so a slow hash or a salt would add nothing.
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def _named(database: Database, name_or_id: str) -> list[Token]:
    """List the tokens with this name or id, or raise `NotFoundError` if there are none."""
    if found := [it for it in list_tokens(database) if name_or_id in (it.name, str(it.id))]:
        return found
    raise NotFoundError(f"there is no token {name_or_id!r}: see `phantomfit token list`")


def _revoke(database: Database, tokens: Iterable[Token]) -> None:
    with database.write() as session:
        for token in tokens:
            session.execute(
                update(TokenRow).where(TokenRow.id == token.id, _LIVE).values(revoked_at=CLOCK)
            )
            for project in token.projects:
                note_command(session, project, "delete", f"revoked token {token.id} ({token.name})")


def _record(rows: Any) -> Token:
    """Build a `Token` from its query rows, of which there is one for each of its projects."""
    key, name, created, revoked, expires, rate = rows[0][:6]
    projects = {row[6]: row[7] for row in rows if row[6] is not None}
    return Token(key, name, created, revoked, expires, rate, projects)
