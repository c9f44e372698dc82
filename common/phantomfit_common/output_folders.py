"""Replaces the results in an output folder all at once.

The folder itself cannot be swapped: it may hold a study's database or the user's own files, or be
a shell's working directory. So the new results are written to a hidden folder within it, and the
change takes three steps:

1. Each result is replaced by a symbolic link, which leads through `current` to the same old file.
2. `current` is switched from the old files to the new ones. This one rename is the change.
3. Each link is replaced by the file that it leads to.

Whenever the process is killed, every name shows the old result or every name shows the new one.
The next update finishes step 3. Windows, and a file system without links such as FAT, get a weaker
promise: the pages are removed first and put in last, so a page never stands beside another run's
files. If a result cannot be replaced because another program has it open, all the old ones stay.
"""

import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from phantomfit_common.errors import InputError
from phantomfit_common.locks import locked
from phantomfit_common.writing import writing

_WORK = ".phantomfit-update"


@contextmanager
def updating(folder: Path, outdated: Iterable[str] = ()) -> Iterator[Path]:
    """Give an empty draft folder, whose files then replace those in `folder` all at once.

    Files that match an `outdated` glob pattern are removed in the same step, unless the draft has
    them too. All other files stay. If the block raises, nothing changes.
    """
    is_new = not folder.exists()
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            with locked(folder), _draft_in(folder) as draft:
                yield draft
                names = {it.relative_to(draft) for it in draft.rglob("*") if it.is_file()}
                old = (it for pattern in outdated for it in folder.glob(pattern) if it.is_file())
                _switch(folder, sorted(names | {it.relative_to(folder) for it in old}))
        finally:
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
def _draft_in(folder: Path) -> Iterator[Path]:
    """Yield an empty draft folder, and clear up the hidden folder before and afterwards."""
    draft = folder / _WORK / "new"
    try:
        _settle(folder)
        draft.mkdir(parents=True)
        yield draft
    except InputError as error:
        # Name the output folder in the message, since the user never sees the draft.
        error.args = (str(error).replace(str(draft), str(folder)),)
        raise
    finally:
        _settle(folder)


def _switch(folder: Path, names: list[Path]) -> None:
    """Replace the named results with the draft's, atomically where the system allows it."""
    for name in names:
        if (folder / name).is_dir():
            raise IsADirectoryError(0, f"{name} is a folder")
    # Windows cannot replace a link to a folder in one step, even where a user may make links.
    if sys.platform != "win32" and _keep_old(folder, names):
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
    """Replace each result with a link through `current`, then point `current` at the new files."""
    work = folder / _WORK
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        way = os.path.relpath(work.resolve() / "current" / name, (folder / name).parent.resolve())
        _link(folder / name, way, work)
    _link(work / "current", "new", work)


def _link(path: Path, way: str, work: Path) -> None:
    """Atomically replace `path` with a symbolic link to `way`."""
    (work / "link").symlink_to(way)
    (work / "link").replace(path)


def _switch_in_order(folder: Path, names: list[Path]) -> None:
    """Replace the results without links: move the old ones aside, then move the new ones in.

    HTML pages are removed first and put in last. If an old result cannot be moved, all are
    restored.
    """
    pages_last = sorted(names, key=lambda name: name.suffix == ".html")
    (removed := folder / _WORK / "removed").mkdir()
    with ExitStack() as on_failure:
        for number, name in enumerate(reversed(pages_last)):
            with suppress(FileNotFoundError):
                aside = (folder / name).rename(removed / str(number))
                on_failure.callback(aside.rename, folder / name)
        on_failure.pop_all()
    for name in pages_last:
        if (new := folder / _WORK / "new" / name).exists():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(new, folder / name)
        else:
            with suppress(OSError):
                (folder / name).parent.rmdir()  # This succeeds only if it was the last file there.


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
