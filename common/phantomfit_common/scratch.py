"""Temporary folders for a request or a job. They hold patient data, so none may be left behind."""

import shutil
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from phantomfit_common.folders import is_private
from phantomfit_common.locks import is_abandoned, locked

PREFIX = "phantomfit-scratch-"
# An empty folder this young may not have been locked yet.
YOUNG_SECONDS = 60


class Scratch:
    """A private folder, locked while it is in use. A `with` block gets the folder's path."""

    def __init__(self) -> None:
        self._held, outer = ExitStack(), Path(tempfile.mkdtemp(prefix=PREFIX))
        self._held.callback(shutil.rmtree, outer, ignore_errors=True)
        self._held.enter_context(locked(outer))
        self.folder = outer / "files"
        self.folder.mkdir()

    def __enter__(self) -> Path:
        return self.folder

    def __exit__(self, *_: object) -> None:
        self.remove()

    def remove(self) -> None:
        self._held.close()


def sweep() -> None:
    """Remove the scratch folders that this user's killed servers and workers left behind."""
    try:
        parent = Path(tempfile.gettempdir())
    except FileNotFoundError:  # No folder is writable, so none has been left.
        return
    for folder in filter(is_private, parent.glob(f"{PREFIX}*")):
        with suppress(OSError):
            is_old = time.time() - folder.stat().st_mtime > YOUNG_SECONDS
            if (is_old or any(folder.glob("[!.]*"))) and is_abandoned(folder):
                shutil.rmtree(folder)
