"""Finds private folders for the files that phantomfit keeps for itself, such as caches."""

import os
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path


def own_folders(name: str) -> Iterator[Path]:
    """Yield the places where `name` may be kept: the user's cache, then the temporary folder.

    Either may be read-only or full, as on a cluster's nodes. None need exist yet.
    """
    with suppress(RuntimeError):
        cache = user_cache_path("phantomfit", appauthor=False)
        if cache.is_absolute():  # A relative path means that the user has no home.
            yield cache / name
    with suppress(OSError):
        yield Path(tempfile.gettempdir()) / f"phantomfit-{user_number()}-{name}"


def user_number() -> int:
    """Give the id that this user's files have. Windows gives all files the same."""
    if sys.platform == "win32":
        return 0
    return os.getuid()


def is_private(folder: Path, *, make: bool = False) -> bool:
    """Say whether a folder is this user's own, and nobody else can have put anything there.

    On Windows, each user has a cache and a temporary folder that no other can write to.
    """
    try:
        if make:
            folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return False
    is_shared = sys.platform != "win32" and status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == user_number() and not is_shared and stat.S_ISDIR(status.st_mode)
