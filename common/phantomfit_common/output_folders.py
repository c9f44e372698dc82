"""Replaces the results in an output folder all at once.

The folder itself cannot be swapped: it may hold a study's database or the user's own files, or be
a shell's working directory. So the new results are written to a hidden folder within it, and the
change takes three steps:

1. Each result is replaced by a symbolic link, which leads through `current` to the same old file.
2. `current` is switched from the old files to the new ones. This one rename is the change.
3. Each link is replaced by the file that it leads to.

Whenever the process is killed, every name shows the old result or every name shows the new one.
The next update finishes step 3. A file system without links, such as FAT, gets a weaker promise:
the pages are removed first and put in last, so a page never stands beside another run's files.
"""

import fcntl
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from phantomfit_common.errors import InputError
from phantomfit_common.writing import writing

_WORK = ".phantomfit-update"


@contextmanager
def updating(folder: Path, outdated: Iterable[str] = ()) -> Iterator[Path]:
    """Give an empty draft folder, whose files then replace those in `folder` all at once.

    Files that match an `outdated` glob pattern are removed in the same step, unless the draft has
    them too. All other files stay. If the block raises, nothing changes.
    """
    is_new, work = not folder.exists(), folder / _WORK
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with _locked(folder):
            try:
                _settle(folder)
                (draft := work / "new").mkdir(parents=True)
                yield draft
                names = {it.relative_to(draft) for it in draft.rglob("*") if it.is_file()}
                old = (it for pattern in outdated for it in folder.glob(pattern) if it.is_file())
                _switch(folder, sorted(names | {it.relative_to(folder) for it in old}))
            except InputError as error:
                # The user knows the folder, and not the draft.
                error.args = (str(error).replace(str(work / "new"), str(folder)),)
                raise
            finally:
                _settle(folder)
                if is_new:
                    with suppress(OSError):
                        folder.rmdir()  # This succeeds only if nothing was written.


def write_files(
    folder: Path, files: Mapping[str, bytes], outdated: Iterable[str] = ()
) -> dict[str, Path]:
    """Write files all at once, each given by its path within the folder. Returns their paths."""
    with updating(folder, outdated) as draft:
        for name, content in files.items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_bytes(content)
    return {name: folder / name for name in files}


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Wait for another command that updates the same folder."""
    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some cluster file systems have no locks.
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)


def _switch(folder: Path, names: list[Path]) -> None:
    for name in names:
        if (folder / name).is_dir():
            raise IsADirectoryError(0, f"{name} is a folder")
    if _keep_old(folder, names):
        _switch_at_once(folder, names)
    else:
        _switch_in_order(folder, names)


def _keep_old(folder: Path, names: list[Path]) -> bool:
    """Make `current` lead to the present results. Returns False where links cannot be made."""
    work = folder / _WORK
    for name in names:
        (work / "old" / name).parent.mkdir(parents=True, exist_ok=True)
    try:
        for name in names:
            if (folder / name).exists():
                os.link((folder / name).resolve(), work / "old" / name)
        (work / "current").symlink_to("old")
    except OSError:
        return False
    return True


def _switch_at_once(folder: Path, names: list[Path]) -> None:
    work = folder / _WORK
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        way = os.path.relpath(work.resolve() / "current" / name, (folder / name).parent.resolve())
        _link(folder / name, way, work)
    _link(work / "current", "new", work)


def _link(path: Path, way: str, work: Path) -> None:
    (work / "link").symlink_to(way)
    (work / "link").replace(path)


def _switch_in_order(folder: Path, names: list[Path]) -> None:
    pages_last = sorted(names, key=lambda name: name.suffix == ".html")
    for name in reversed(pages_last):
        (folder / name).unlink(missing_ok=True)
    for name in pages_last:
        if (new := folder / _WORK / "new" / name).exists():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(new, folder / name)


def _settle(folder: Path) -> None:
    """Replace each link by the file that it leads to, and remove the hidden folder."""
    work = folder / _WORK
    if (work / "current").is_symlink():
        generations = (work / "old", work / "new")
        for name in {it.relative_to(own) for own in generations for it in own.rglob("*")}:
            path, current = folder / name, work / "current" / name
            if path.is_symlink() and _WORK in path.readlink().parts:
                if current.is_file():
                    current.replace(path)
                else:
                    path.unlink()
                    with suppress(OSError):
                        path.parent.rmdir()  # This succeeds only if it was the last file there.
    shutil.rmtree(work, ignore_errors=True)
