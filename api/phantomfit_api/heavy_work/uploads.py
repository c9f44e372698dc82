"""Turns an uploaded zip into a stored case. Only geometry outlives the request."""

import re
import shutil
import stat
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from phantomfit_anatomy.case import MAX_TETS, MIN_TETS, Case
from phantomfit_api.gate.limits import MB, Limits
from phantomfit_common.errors import InputError
from phantomfit_studies import rest_models
from phantomfit_studies.storage.cases import add_case
from phantomfit_studies.storage.database import Database

# A zip's directory is parsed whole before its entries can be counted.
DIRECTORY_BYTES_PER_ENTRY = 1024
MOST_DEPTH = 32
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError)


def store_upload(
    database: Database, archive: Path, name: str | None, limits: Limits
) -> rest_models.UploadedCase:
    """Unpacks beside `archive`, reads and meshes. Raises `InputError`."""
    from phantomfit_anatomy.case.file import read_case

    folder = archive.with_name("case")
    files = unpack(archive, folder, limits)
    warnings: list[str] = []
    if files == [folder / rest_models.GEOMETRY_FILE]:
        case = _read_geometry(files[0], limits)
    else:
        case = read_case(_case_file(files, folder), confine_to=folder, warn=warnings.append)
    stored = add_case(database, case, name)
    return rest_models.UploadedCase(**vars(stored), warnings=warnings)


def unpack(archive: Path, folder: Path, limits: Limits) -> list[Path]:
    """Writes plain files, only inside `folder` and within the limits. Returns them."""
    with _opened(archive, limits) as source:
        paths = [(entry, _place(entry, folder)) for entry in source.infolist()]
        return [_extract(source, entry, path) for entry, path in paths if path]


@contextmanager
def _opened(archive: Path, limits: Limits) -> Iterator[zipfile.ZipFile]:
    try:
        _require_short_directory(archive, limits)
        with zipfile.ZipFile(archive) as source:
            _require_bounded(source.infolist(), limits)
            yield source
    except InputError:
        raise
    except (*_DAMAGE, OSError, ValueError):
        raise InputError("the upload is not a zip file, or it is damaged or cut short") from None


def _require_bounded(entries: list[zipfile.ZipInfo], limits: Limits) -> None:
    if len(entries) > limits.max_upload_files:
        raise _too_many(limits)
    if any(entry.flag_bits & 0x1 for entry in entries):
        raise InputError("the zip is encrypted: make one without a password")
    # With these two methods, and no others, zipfile expands no more than an entry's stated size.
    if {entry.compress_type for entry in entries} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise InputError("the zip uses an unusual compression: make one with ordinary Deflate")
    if sum(entry.file_size for entry in entries) > limits.max_unpacked_mb * MB:
        raise InputError(
            f"the zip unpacks to more than this server's limit of {limits.max_unpacked_mb} MB "
            "(PHANTOMFIT_MAX_UNPACKED_MB)"
        )


def _read_geometry(path: Path, limits: Limits) -> Case:
    """A case that the client has read already. It is held to the same limits as one in files."""
    from phantomfit_anatomy.case.archive import case_from_bytes
    from phantomfit_anatomy.case.checks import check_case
    from phantomfit_anatomy.readers.files import InputFile
    from phantomfit_anatomy.readers.structures import check_size

    file = InputFile.at(path, path.parent)
    with _opened(path, limits):  # it is a zip itself
        case = case_from_bytes(path.read_bytes())
    grids = [mask.grid for mask in (*case.source.values(), *case.target.values())]
    grids += filter(None, (case.source_image, case.target_image))
    for grid in grids:
        check_size(file, grid.shape)
    lines = [line for line in (case.applicator, case.canal) if line is not None]
    numbers = [case.transform, *lines, *(it for grid in grids for it in (grid.origin, grid.axes))]
    if not (MIN_TETS <= case.tets <= MAX_TETS and all(np.isfinite(it).all() for it in numbers)):
        raise file.error("holds numbers that no case can have")
    check_case(file, case)
    return case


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
