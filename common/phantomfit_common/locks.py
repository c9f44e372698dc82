"""Locks on files and folders, which the system releases when their process dies.

Some cluster file systems have no locks. There, every process may go ahead.
"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_RETRY_SECONDS = 0.05
_FOLDER_LOCK = ".phantomfit-lock"


def claim(path: Path, held: ExitStack) -> bool:
    """Lock a folder or a file until `held` is closed. Returns False if somebody else has the lock.

    A file is created if it is absent. Raises `OSError` if it cannot be opened.
    """
    from filelock import lock_descriptor  # This takes a tenth of a second, which few commands need.

    with ExitStack() as opened:
        if sys.platform == "win32" and path.is_dir():
            # Windows locks only files. It refuses to remove one that another process has open.
            opened.callback(_remove, path := path / _FOLDER_LOCK)
        flags = os.O_RDONLY if path.is_dir() else os.O_WRONLY | os.O_CREAT
        opened.callback(os.close, descriptor := os.open(path, flags, 0o666))
        with suppress(OSError):
            if not lock_descriptor(descriptor, blocking=False):
                return False
        held.push(opened.pop_all())
    return True


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait for the lock on a folder or a file, and hold it within the block."""
    with ExitStack() as held:
        while not claim(path, held):
            time.sleep(_RETRY_SECONDS)
        yield


def is_abandoned(folder: Path) -> bool:
    """Say whether nobody holds a folder's lock. This is always False where locks do not work."""
    with ExitStack() as held:
        return claim(folder, held) and not claim(folder, held)


def _remove(file: Path) -> None:
    with suppress(OSError):
        file.unlink()
