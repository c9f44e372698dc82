"""Folders for the files of a request or a job. Those are a patient's, so none may be left."""

import fcntl
import os
import shutil
import tempfile
import time
from contextlib import suppress
from pathlib import Path

PREFIX = "phantomfit-scratch-"
# An empty folder this young may not have been locked yet.
YOUNG_SECONDS = 60


class Scratch:
    """A private folder, locked while it is in use. A `with` block gets the folder's path."""

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix=PREFIX))
        self._lock = os.open(self.folder, os.O_RDONLY)
        with suppress(OSError):  # where there are no locks, nothing is swept either
            fcntl.flock(self._lock, fcntl.LOCK_EX)

    def __enter__(self) -> Path:
        return self.folder

    def __exit__(self, *_: object) -> None:
        self.remove()

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        os.close(self._lock)


def sweep() -> None:
    """Removes the folders of this user's servers and workers that were killed."""
    try:
        parent = Path(tempfile.gettempdir())
    except FileNotFoundError:  # No folder is writable, so none has been left.
        return
    for folder in parent.glob(f"{PREFIX}*"):
        with suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
            try:
                status = os.fstat(descriptor)
                settled = time.time() - status.st_mtime > YOUNG_SECONDS or any(folder.iterdir())
                if status.st_uid == os.getuid() and settled:
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    shutil.rmtree(folder)
            finally:
                os.close(descriptor)
