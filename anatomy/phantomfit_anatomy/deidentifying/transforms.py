"""Copies the transform files of ITK and elastix with only their kinds and their numbers."""

import re
import shutil
import tomllib
from pathlib import Path
from typing import Any

import tomlkit

from phantomfit_anatomy.deidentifying.renaming import Renaming
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.registrations.elastix import _referred
from phantomfit_anatomy.readers.registrations.itk_files import Entry, read_entries
from phantomfit_anatomy.readers.registrations.registration import MAX_TEXT_BYTES
from phantomfit_common.errors import InputError

_HDF5 = b"\x89HDF"
# The first number of a MATLAB file gives its byte order and precision.
_MATLAB = re.compile(rb"[\0\n]\0\0\0|\0\0\x03[\xe8\xf2]")
_ITK_CLASS = re.compile(r"[A-Za-z0-9]*Transform[A-Za-z]*(_[a-z]+(_\d)*)?")
_ELASTIX_FILES = re.compile(
    r"(?i)InitialTransformParameters?FileName|TransformFileName|DeformationFieldFileName"
)
_ELASTIX_WORDS = ("transform", "howtocombinetransforms")
_ELASTIX_PLAIN = re.compile(r'(?i)[-+.\de\s"]*|"?(true|false)"?')


def is_foreign(file: InputFile) -> bool:
    """Say whether the file is a MATLAB or HDF5 file that holds something other than a transform."""
    if file.head(4) != _HDF5:
        return file.head(7) == b"MATLAB "
    import h5py

    try:
        with h5py.File(file.path, "r", locking=False) as root:
            return "TransformGroup" not in list(root)
    except Exception:  # h5py turns the library's faults into errors of many kinds.
        raise file.error("is truncated or damaged: its HDF5 data cannot be read") from None


def write_itk(file: InputFile, path: Path) -> None:
    """Copy an ITK transform file in its own format, with only its class names and parameters."""
    entries = read_entries(file)
    if not all(_ITK_CLASS.fullmatch(entry.name) for entry in entries):
        raise file.error("is damaged, or holds no ITK transform")
    if file.head(4) == _HDF5:
        _write_hdf5(entries, path)
    elif _MATLAB.match(file.head(4)):
        # MATLAB's level 4 has room for nothing but the names and numbers that were just read.
        shutil.copyfile(file.path, path)
    else:
        with path.open("w", encoding="utf-8") as stream:
            stream.write("#Insight Transform File V1.0\n")
            for entry in entries:
                stream.write(f"Transform: {entry.name}\n")
                for key, values in (("", entry.parameters), ("Fixed", entry.fixed)):
                    if values.size:
                        stream.write(f"{key}Parameters: {' '.join(map(repr, values.tolist()))}\n")


def write_elastix(file: InputFile, path: Path, renaming: Renaming) -> None:
    """Copy an elastix parameter file with only its numbers, switches and the texts in use."""
    text = file.text(MAX_TEXT_BYTES)
    if file.path.suffix.lower() == ".toml":
        path.write_text(_elastix_toml(file, text, renaming), "utf-8")
        return
    lines = []
    for line in re.finditer(r"(?m)^[^\S\n]*+\((.*)", text):
        if not (entry := re.match(r'\s*+(\w++)((?:"[^"]*+"|[^")]++)*+)\)', line[1])):
            raise file.error("is truncated or damaged: one of its lines does not close")
        key, value = entry[1], entry[2].strip()
        if (word := _elastix_word(file, key, value.strip('"'), renaming)) is not None:
            lines.append(f'({key} "{word}")\n')
        elif _ELASTIX_PLAIN.fullmatch(value):
            lines.append(f"({key} {value})\n")
    path.write_text("".join(lines), "utf-8")


def _elastix_toml(file: InputFile, text: str, renaming: Renaming) -> str:
    """Return the cleaned text of an elastix parameter file that is in TOML."""
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError):
        raise file.error("is truncated or damaged: it is not valid TOML") from None
    kept: dict[str, Any] = {}
    for key, value in document.items():
        written = " ".join(map(str, value if isinstance(value, list) else [value]))
        if (word := _elastix_word(file, key, written, renaming)) is not None:
            kept[key] = word
        elif _ELASTIX_PLAIN.fullmatch(written):
            # The reader joins a list's numbers in the same way, and tomlkit is slow on long lists.
            kept[key] = written if isinstance(value, list) else value
    return tomlkit.dumps(kept)


def _elastix_word(file: InputFile, key: str, value: str, renaming: Renaming) -> str | None:
    """Return the cleaned value of a text entry that the reader uses, or None for other entries."""
    if key.lower() in _ELASTIX_WORDS:
        return renaming.pseudonyms.term(value)
    if not _ELASTIX_FILES.fullmatch(key):
        return None
    if value in ("", "NoInitialTransform"):
        return value
    try:
        found = _referred(file, value, [file])
    except InputError:
        found = None
    return renaming.reference(file.path.parent, found, value)


def _write_hdf5(entries: list[Entry], path: Path) -> None:
    """Write transforms to a new HDF5 file, in ITK's layout."""
    import h5py

    with h5py.File(path, "w", locking=False) as root:
        for number, entry in enumerate(entries):
            group = root.create_group(f"TransformGroup/{number}")
            group.create_dataset("TransformType", data=[entry.name], dtype=h5py.string_dtype())
            group["TransformParameters"] = entry.parameters
            group["TransformFixedParameters"] = entry.fixed
