"""The versions of what is installed and of what is stored."""

import hashlib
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
    from importlib import metadata  # It would slow the start of every command.

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return absent


@cache
def release() -> str:
    """Name the release, as in "0.1.0 (3fa81c2e)". Its code's digest tells two commits apart."""
    digest = hashlib.sha256()
    for part in _PARTS:
        spec = find_spec(f"phantomfit_{part}")
        for folder in (spec and spec.submodule_search_locations) or ():
            for path in sorted(Path(folder).rglob("[!.]*.py")):
                digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{installed_version()} ({digest.hexdigest()[:8]})"
