"""Folders for what phantomfit keeps of its own accord."""

import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def own_folders(name: str) -> Iterator[Path]:
    """Where `name` may be kept, best first: the user's cache, then the temporary folder. Either may
    be read-only or full, as on a cluster's nodes. None need exist yet.
    """
    with suppress(RuntimeError):  # a user with no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "phantomfit" / name
    with suppress(OSError):
        yield Path(tempfile.gettempdir()) / f"phantomfit-{os.getuid()}-{name}"


def is_private(folder: Path, *, make: bool = False) -> bool:
    """Whether it is this user's own, and nobody else can have put anything there."""
    try:
        if make:
            folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return False
    ours = status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return ours and stat.S_ISDIR(status.st_mode)
