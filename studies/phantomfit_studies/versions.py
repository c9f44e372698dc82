"""The versions of what is installed and of what is stored."""

from functools import cache


@cache
def installed_version(package: str = "phantomfit", absent: str = "0+source") -> str:
    from importlib import metadata  # It would slow the start of every command.

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return absent
