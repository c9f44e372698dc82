"""Identifies a study's choice, so that a request can say which one it means to replace."""

import hashlib


def choice_tag(trial: int | None, note: str | None) -> str:
    """A short text that changes whenever the chosen trial or its note does."""
    return hashlib.blake2b(ascii((trial, note)).encode(), digest_size=8).hexdigest()
