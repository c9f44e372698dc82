"""Writes paths for case files and course files, in the same form on every system."""

import os
from pathlib import Path

_MOST_STEPS_UP = 2


def written_path(path: Path, folder: Path) -> str:
    """Write an absolute path as seen from a folder, with forward slashes.

    It is relative, so that a folder can move with its files, unless the two lie far apart.
    """
    if path.anchor != folder.anchor:  # They are on different drives of Windows.
        return path.as_posix()
    relative = Path(os.path.relpath(path, folder))
    return (path if relative.parts.count("..") > _MOST_STEPS_UP else relative).as_posix()
