"""Identifies the installed release, by its version and a digest of its code."""

import hashlib
from collections.abc import Iterable
from functools import cache
from importlib.util import find_spec
from pathlib import Path

# The packages that decide a result, or how it is stored.
_PARTS = (
    *("anatomy", "common", "dose", "operations", "optimizer", "phantom"),
    *("sofa_adapter", "studies", "worker"),
)


@cache
def installed_version(package: str = "phantomfit", absent: str = "0+source") -> str:
    """Return a package's installed version, or `absent` if it is not installed."""
    from importlib import metadata  # It would slow the start of every command.

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return absent


@cache
def release() -> str:
    """Name the release, as in "0.3.0 (3fa81c2e)". Its code's digest tells two commits apart."""
    specs = filter(None, (find_spec(f"phantomfit_{part}") for part in _PARTS))
    folders = (Path(it) for spec in specs for it in spec.submodule_search_locations or ())
    return f"{installed_version()} ({source_digest(folders)})"


def source_digest(packages: Iterable[Path]) -> str:
    """Give a short digest of the Python files in these folders, which is the same on every system.

    Windows separates and sorts paths in its own way, and Git may give its files other line endings.
    """
    digest = hashlib.sha256()
    for package in packages:
        files = {it.relative_to(package.parent).as_posix(): it for it in package.rglob("[!.]*.py")}
        for name in sorted(files):
            content = files[name].read_bytes().replace(b"\r\n", b"\n")
            digest.update(b"\0".join([name.encode(), content, b""]))
    return digest.hexdigest()[:8]
