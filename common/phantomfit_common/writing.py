"""Writes a user's files so that a failure or a kill never leaves a part of a result."""

import errno
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from phantomfit_common.errors import InputError

# Unless an administrator has allowed long paths, Windows makes no folder with a longer one.
_LONGEST_PATH = 247
_PATH_ERRORS = (errno.ENOENT, errno.EINVAL, errno.ENAMETOOLONG)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an `OSError` in the block into an `InputError` that names `path`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {explained(error)}") from error


def explained(error: OSError) -> str:
    """Give the system's reason, or the likely cause where Windows' own words do not help."""
    if sys.platform == "win32" and isinstance(error.filename, str):
        paths = [Path(it).absolute() for it in (error.filename2, error.filename) if it]
        files = [it for it in paths if it.is_file()]
        if isinstance(error, PermissionError) and files:
            return f"{files[0].name} is read-only, or is open in another program"
        if error.errno in _PATH_ERRORS and any(len(str(it)) > _LONGEST_PATH for it in paths):
            return "a path in it is too long for Windows: use a folder with a shorter path"
    return str(error.strerror or error)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield the path of a draft file, which atomically replaces `path` when the block ends."""
    draft = path.with_name(f".partial-{path.name}")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            draft.replace(path)
        finally:
            with suppress(OSError):
                draft.unlink()


@contextmanager
def new_folder(folder: Path) -> Iterator[Path]:
    """Yield a draft folder, which becomes `folder` in one step when the block ends.

    `folder` must be absent or empty.
    """
    with writing(folder):
        folder.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(dir=folder.parent, prefix=".partial-"))
        try:
            (draft := scratch / folder.name).mkdir()
            yield draft
            if folder.exists():
                folder.rmdir()
            draft.rename(folder)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
