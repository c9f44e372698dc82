"""Unpacks a zip into plain files, only inside one folder and only within limits."""

import io
import re
import stat
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from phantomfit_common.errors import InputError
from phantomfit_common.writing import explained

MOST_DEPTH = 32

# A zip's directory is parsed whole before its entries can be counted.
_DIRECTORY_BYTES_PER_ENTRY = 1024
# The directory is found by searching the file's end, where a comment may stand.
_END_BYTES = 2**17
_WINDOWS_DEVICE = re.compile(r"CON(IN\$|OUT\$)?|PRN|AUX|NUL|(COM|LPT)[1-9¹²³]", re.IGNORECASE)
_CHUNK = 2**20
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, OSError, ValueError)


class ZipLimits(NamedTuple):
    """The most `files` that a zip may hold, and its largest unpacked `size` in bytes.

    `too_many` and `too_large` are the messages for exceeding each limit.
    """

    files: int
    size: int
    too_many: str
    too_large: str


class _LimitedReader(io.BufferedReader):
    """A reader that refuses any single read of more than `most_bytes`, while that is set."""

    most_bytes: int | None = None
    refusal = ""

    def read(self, size: int | None = -1, /) -> bytes:
        if self.most_bytes is not None and size is not None and size > self.most_bytes:
            raise InputError(self.refusal)
        return super().read(size)


@contextmanager
def opened_zip(archive: Path, limits: ZipLimits, what: str) -> Iterator[zipfile.ZipFile]:
    """Open a zip, if its declared contents are within the limits. Messages call it `what`."""
    try:
        with _LimitedReader(io.FileIO(archive)) as stream:
            stream.most_bytes = _END_BYTES + _DIRECTORY_BYTES_PER_ENTRY * limits.files
            stream.refusal = limits.too_many
            with zipfile.ZipFile(stream) as source:
                stream.most_bytes = None
                _require_bounded(source.infolist(), limits)
                yield source
    except InputError:
        raise
    except _DAMAGE:
        raise InputError(f"{what} is not a zip file, or it is damaged or cut short") from None


def unpack_zip(archive: Path, folder: Path, limits: ZipLimits, what: str) -> list[Path]:
    """Unpack a zip into `folder`, and return the paths of its files.

    The size limit is checked against the bytes that come out, whatever sizes the zip declares.
    """
    room = limits.size
    with opened_zip(archive, limits, what) as source:
        places = _places(source, folder)
        for entry, path in places:
            room -= _extract(source, entry, path, room)
            if room < 0:
                raise InputError(limits.too_large)
    return [path for _, path in places]


def is_unpacked(archive: Path, folder: Path, limits: ZipLimits, what: str) -> bool:
    """Say whether the folder already holds all of the zip's files, with the same checksums."""
    with opened_zip(archive, limits, what) as source:
        return all(
            path.is_file() and _checksum(path) == entry.CRC
            for entry, path in _places(source, folder)
        )


def _checksum(path: Path) -> int:
    """Compute a file's CRC-32."""
    value = 0
    with path.open("rb") as stream:
        while piece := stream.read(_CHUNK):
            value = zlib.crc32(piece, value)
    return value


def _require_bounded(entries: list[zipfile.ZipInfo], limits: ZipLimits) -> None:
    """Refuse a zip that exceeds the limits, is encrypted or uses an unusual compression."""
    if len(entries) > limits.files:
        raise InputError(limits.too_many)
    if any(entry.flag_bits & 0x1 for entry in entries):
        raise InputError("the zip is encrypted: make one without a password")
    # With these two methods, and no others, zipfile expands no more at a time than is asked for.
    if {entry.compress_type for entry in entries} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise InputError("the zip uses an unusual compression: make one with ordinary Deflate")
    if sum(entry.file_size for entry in entries) > limits.size:
        raise InputError(limits.too_large)


def _places(source: zipfile.ZipFile, folder: Path) -> list[tuple[zipfile.ZipInfo, Path]]:
    """Pair each entry that is to be unpacked with its path in `folder`."""
    return [(entry, path) for entry in source.infolist() if (path := _place(entry, folder))]


def _place(entry: zipfile.ZipInfo, folder: Path) -> Path | None:
    """Return the path that an entry unpacks to, or None for a folder or macOS's metadata.

    Raises `InputError` for an entry that leads outside `folder`, lies too deep or is a link.
    """
    name = entry.filename
    if not entry.flag_bits & 0x800:
        # Many zip programs write UTF-8 without saying so.
        name = _as_utf8(name)
    name = name.replace("\\", "/")
    parts = [part for part in name.split("/") if part not in ("", ".")]
    if ".." in parts or re.match(r"/|[A-Za-z]:", name):
        raise InputError(f"the zip's entry {name!r} lies outside the case's folder")
    if name.endswith("/") or not parts or "__MACOSX" in parts or parts[-1].startswith("._"):
        return None
    if len(parts) > MOST_DEPTH:
        raise InputError(f"the zip has folders more than {MOST_DEPTH} deep")
    if stat.S_IFMT(entry.external_attr >> 16) == stat.S_IFLNK:
        raise InputError(f"the zip's entry {name!r} is a link: zip the file itself")
    return folder.joinpath(*(map(windows_name, parts) if sys.platform == "win32" else parts))


def windows_name(name: str) -> str:
    """Change a name that Windows refuses, or takes for a drive, a device or the parent folder."""
    name = re.sub(r'[\x00-\x1f<>:"|?*]|[ .]$', "_", name)
    return f"_{name}" if _WINDOWS_DEVICE.fullmatch(name.partition(".")[0].rstrip()) else name


def _as_utf8(name: str) -> str:
    """Decode as UTF-8 a name that zipfile decoded as CP437, if it is valid UTF-8."""
    try:
        return name.encode("cp437").decode()
    except UnicodeError:
        return name


def _extract(source: zipfile.ZipFile, entry: zipfile.ZipInfo, path: Path, room: int) -> int:
    """Write one entry to `path`, and return its size in bytes.

    Once the size exceeds `room`, stop and return the size so far.
    """
    size = 0
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with source.open(entry) as packed, path.open("xb") as unpacked:
            while (piece := packed.read(_CHUNK)) and (size := size + len(piece)) <= room:
                unpacked.write(piece)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"the zip holds {entry.filename[:100]!r} twice") from None
    except OSError as error:
        cause = f"cannot be unpacked: {explained(error)}"
        raise InputError(f"the zip's entry {entry.filename[:100]!r} {cause}") from None
    return size
