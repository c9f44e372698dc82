"""Identifies a study's chosen trial and note, so a request can say which choice it replaces."""

import hashlib


def choice_tag(trial: int | None, note: str | None) -> str:
    """Return a short digest that changes whenever the chosen trial or its note does."""
    return hashlib.blake2b(ascii((trial, note)).encode(), digest_size=8).hexdigest()
