"""Turns an uploaded zip into a stored case. Only geometry outlives the request."""

import re
import shutil
import stat
import zipfile
import zlib
from pathlib import Path

from api import models
from api.limits import MB, Limits
from phantom.errors import InputError
from studies.cases import add_case
from studies.database import Database

# A zip's directory is parsed whole before its entries can be counted.
DIRECTORY_BYTES_PER_ENTRY = 1024
MOST_DEPTH = 32
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError)


def store_upload(
    database: Database, archive: Path, name: str | None, limits: Limits
) -> models.UploadedCase:
    """Unpacks beside `archive`, reads and meshes. Raises `InputError`."""
    from phantom.case_archive import case_digest
    from phantom.case_file import read_case

    folder = archive.with_name("case")
    case = read_case(_case_file(unpack(archive, folder, limits), folder), confine_to=folder)
    # Never the zip's or a file's name: those are often the patient's.
    stored = add_case(database, case, name or f"case-{case_digest(case)[:8]}")
    return models.UploadedCase(**vars(stored), warnings=list(getattr(case, "warnings", ())))


def unpack(archive: Path, folder: Path, limits: Limits) -> list[Path]:
    """Writes plain files, only inside `folder` and within the limits. Returns them."""
    try:
        _require_short_directory(archive, limits)
        with zipfile.ZipFile(archive) as source:
            entries = source.infolist()
            if len(entries) > limits.max_upload_files:
                raise _too_many(limits)
            # zipfile reads no more of an entry than its stated size, so the sum is a true bound.
            if sum(entry.file_size for entry in entries) > limits.max_unpacked_mb * MB:
                raise InputError(
                    f"the zip unpacks to more than this server's limit of "
                    f"{limits.max_unpacked_mb} MB (PHANTOMFIT_MAX_UNPACKED_MB)"
                )
            paths = [(entry, _place(entry, folder)) for entry in entries]
            return [_extract(source, entry, path) for entry, path in paths if path]
    except InputError:
        raise
    except (*_DAMAGE, OSError, ValueError):
        raise InputError("the upload is not a zip file, or it is damaged or cut short") from None


def _require_short_directory(archive: Path, limits: Limits) -> None:
    with archive.open("rb") as stream:
        end = zipfile._EndRecData(stream)  # type: ignore[attr-defined]
    size = end[zipfile._ECD_SIZE] if end else 0  # type: ignore[attr-defined]
    if size > DIRECTORY_BYTES_PER_ENTRY * limits.max_upload_files:
        raise _too_many(limits)


def _too_many(limits: Limits) -> InputError:
    return InputError(
        f"the zip holds more than this server's limit of {limits.max_upload_files} files "
        "(PHANTOMFIT_MAX_UPLOAD_FILES)"
    )


def _place(entry: zipfile.ZipInfo, folder: Path) -> Path | None:
    """None for a folder, and for what macOS adds to a zip."""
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
    if entry.flag_bits & 0x1:
        raise InputError("the zip is encrypted: make one without a password")
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # zipfile expands the other methods without bound before it looks at the stated size.
        raise InputError("the zip uses an unusual compression: make one with ordinary Deflate")
    return folder.joinpath(*parts)


def _as_utf8(name: str) -> str:
    try:
        return name.encode("cp437").decode()
    except UnicodeError:
        return name


def _extract(source: zipfile.ZipFile, entry: zipfile.ZipInfo, path: Path) -> Path:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with source.open(entry) as packed, path.open("xb") as unpacked:
            shutil.copyfileobj(packed, unpacked)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"the zip holds {entry.filename!r} twice") from None
    except OSError as error:
        cause = f"cannot be unpacked: {error.strerror}"
        raise InputError(f"the zip's entry {entry.filename[:100]!r} {cause}") from None
    return path


def _case_file(files: list[Path], folder: Path) -> Path:
    """The uppermost case.toml or, without one, the uppermost file that ends in .toml."""
    found = [path for path in files if path.suffix.lower() == ".toml"]
    found = [path for path in found if path.stem.lower() == "case"] or found
    if not found:
        raise InputError("the zip holds no case.toml: `phantomfit case init` drafts one")
    depth = min(len(path.parts) for path in found)
    first, *others = sorted(path for path in found if len(path.parts) == depth)
    if others:
        names = " and ".join(str(path.relative_to(folder)) for path in (first, others[0]))
        raise InputError(f"the zip holds several case files, such as {names}: upload one case")
    return first
