"""Tells which format an uploaded file is in, and hands it to that format's writer."""

import gzip
import zlib
from enum import Enum, auto
from pathlib import Path

from phantomfit_anatomy.deidentifying import dicom, geometry, images, settings, tables, transforms
from phantomfit_anatomy.deidentifying.pseudonyms import Identities
from phantomfit_anatomy.deidentifying.renaming import Renaming
from phantomfit_anatomy.readers.dicom import is_dicom
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.images.headers import header_reader
from phantomfit_anatomy.readers.registrations.elastix import is_elastix
from phantomfit_anatomy.readers.registrations.itk_files import is_itk

# These may quote a transform, as elastix's log does, but are never given as one.
_DOCUMENTS = (".log", ".md", ".pdf", ".htm", ".html", ".xml", ".rtf", ".py", ".sh", ".bat")
_NIFTI_SIZES = [size.to_bytes(4, order) for size in (348, 540) for order in ("little", "big")]


class Format(Enum):
    """A file format that can be de-identified."""

    DICOM = auto()
    IMAGE = auto()
    STL = auto()
    OBJ = auto()
    MARKUPS = auto()
    ITK = auto()
    ELASTIX = auto()
    SETTINGS = auto()
    TABLE = auto()
    ZIP = auto()


def is_image(file: InputFile) -> bool:
    """Say whether the file is a NIfTI, NRRD or MetaImage file, or is named as one."""
    name = file.path.name.lower()
    if name.endswith((".nii", ".nii.gz", ".nrrd", ".nhdr", ".mha", ".mhd")):
        return True
    if not header_reader(file) or name.endswith((".hdr", ".hdr.gz")):
        return False
    start = file.head(4)
    if start[:2] == b"\x1f\x8b":
        try:
            with gzip.open(file.path) as stream:
                start = stream.read(4)
        except (OSError, EOFError, zlib.error):
            return False
    return start in (b"NRRD", *_NIFTI_SIZES)


def format_of(file: InputFile, identities: Identities) -> Format | None:
    """Return the file's format, or None if phantomfit does not read it.

    The patient of a DICOM file is added to `identities`.
    """
    suffix = file.path.suffix.lower()
    if suffix in (".stl", ".obj"):
        return Format.STL if suffix == ".stl" else Format.OBJ
    if is_dicom(file):
        return Format.DICOM if dicom.examine(file, identities) else None
    if suffix == ".dcm":
        raise file.error("is truncated, or is no DICOM file: export it again, or remove it")
    if is_image(file):
        return Format.IMAGE
    if suffix == ".zip" or (not suffix and file.head(4) == b"PK\3\4"):
        return Format.ZIP
    if suffix in _DOCUMENTS:
        return None
    if suffix == ".json":
        return Format.MARKUPS if '"markups"' in file.opening() else None
    if suffix == ".toml" and settings.is_settings(file):
        return Format.SETTINGS
    if is_itk(file):
        return None if transforms.is_foreign(file) else Format.ITK
    if is_elastix(file):
        return Format.ELASTIX
    return Format.TABLE if tables.is_table(file) else None


def write_clean(file: InputFile, form: Format, path: Path, renaming: Renaming) -> None:
    """Write a file of any format but a zip to `path`, without what identifies a patient."""
    if form is Format.ITK:
        transforms.write_itk(file, path)
    elif form is Format.ELASTIX:
        transforms.write_elastix(file, path, renaming)
    elif form is Format.SETTINGS:
        settings.write_settings(file, path, renaming)
    else:
        writers = {
            Format.DICOM: dicom.write_dicom,
            Format.IMAGE: images.write_image,
            Format.STL: geometry.write_stl,
            Format.OBJ: geometry.write_obj,
            Format.MARKUPS: geometry.write_markups,
            Format.TABLE: tables.write_table,
        }
        writers[form](file, path, renaming.pseudonyms)
