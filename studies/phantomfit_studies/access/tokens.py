"""Bearer tokens. Only a digest is stored, so a copy of the database lets nobody in."""

import hashlib
import secrets
from dataclasses import dataclass
from typing import Any, Literal

from sqlalchemy import bindparam, select, update

from phantomfit_common.errors import InputError
from phantomfit_studies.errors import NotFoundError
from phantomfit_studies.storage.database import CLOCK, Database, now
from phantomfit_studies.storage.tables import TokenRow

Scope = Literal["read", "write"]

SIGN_IN = "sign-in link"
SIGN_INS_KEPT = 5

_COLUMNS = (TokenRow.id, TokenRow.name, TokenRow.scope, TokenRow.created_at, TokenRow.revoked_at)
_LIVE = TokenRow.revoked_at.is_(None)
_BY_DIGEST = select(*_COLUMNS).where(TokenRow.digest == bindparam("digest"), _LIVE)


@dataclass(frozen=True)
class Token:
    id: int
    name: str
    scope: Scope
    created_at: float
    revoked_at: float | None


def create_token(database: Database, name: str, scope: Scope = "write") -> str:
    """Returns the secret, which cannot be had again."""
    name = name.strip()
    if not 0 < len(name) <= 100 or not name.isprintable():
        raise InputError("a token's name must be 1 to 100 printable characters")
    if name.isdigit():
        raise InputError(f"a token cannot be named {name}, which would be taken for an id")
    secret = f"pf_{secrets.token_urlsafe(32)}"
    with database.write() as session:
        row = TokenRow(name=name, digest=_digest(secret), scope=scope, created_at=now(session))
        session.add(row)
    return secret


def create_sign_in_token(database: Database) -> str:
    """The last few stay valid, so that an open dashboard outlives a restart of its server."""
    secret = create_token(database, SIGN_IN)
    earlier = [it.id for it in list_tokens(database) if it.name == SIGN_IN and not it.revoked_at]
    if stale := earlier[:-SIGN_INS_KEPT]:
        _revoke(database, TokenRow.id.in_(stale))
    return secret


def find_token(database: Database, secret: str) -> Token | None:
    """None for a secret that is unknown or revoked."""
    with database.read() as session:
        row = session.connection().execute(_BY_DIGEST, {"digest": _digest(secret)}).first()
    return None if row is None else _record(row)


def list_tokens(database: Database) -> list[Token]:
    """Oldest first, the revoked ones too."""
    with database.read() as session:
        return list(map(_record, session.execute(select(*_COLUMNS).order_by(TokenRow.id))))


def revoke_tokens(database: Database, name_or_id: str) -> list[Token]:
    """Revokes the token with this id, or all with this name. Safe to repeat."""
    ids = [it.id for it in list_tokens(database) if name_or_id in (it.name, str(it.id))]
    if not ids:
        raise NotFoundError(f"there is no token {name_or_id!r}: see `phantomfit token list`")
    _revoke(database, TokenRow.id.in_(ids))
    return [token for token in list_tokens(database) if token.id in ids]


def _revoke(database: Database, which: Any) -> None:
    with database.write() as session:
        statement = update(TokenRow).where(which, _LIVE).values(revoked_at=CLOCK)
        session.execute(statement.execution_options(synchronize_session=False))


def _record(row: Any) -> Token:
    return Token(*row)


def _digest(secret: str) -> str:
    # A secret is 256 random bits, so a slow hash or a salt would add nothing.
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
