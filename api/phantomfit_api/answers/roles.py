"""Lets a page that polls notice that its token's roles have changed, with no further request."""

import hashlib

from phantomfit_studies.access.tokens import Token


def roles_header(token: Token) -> dict[str, str]:
    """Return a header whose value changes whenever the token's roles do."""
    roles = ascii(sorted(token.projects.items())).encode()
    return {"X-Phantomfit-Roles": hashlib.blake2b(roles, digest_size=4).hexdigest()}
