"""Reads any registration tool's output as one map between target points and source points."""

from dataclasses import replace

import numpy as np

from phantomfit_anatomy.readers.dicom import is_dicom
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.images.headers import header_reader
from phantomfit_anatomy.readers.registrations.ants import with_companions
from phantomfit_anatomy.readers.registrations.elastix import is_elastix, read_elastix
from phantomfit_anatomy.readers.registrations.fields import read_vector_image
from phantomfit_anatomy.readers.registrations.itk import read_itk
from phantomfit_anatomy.readers.registrations.itk_files import is_itk
from phantomfit_anatomy.readers.registrations.matrices import read_matrix_file
from phantomfit_anatomy.readers.registrations.registration import Hints, Registration

__all__ = ["Hints", "Registration", "read_registration"]


def read_registration(file: InputFile, hints: Hints | None = None) -> Registration:
    """Read a field or transform by the convention that its file declares. `hints` say the rest.

    Raises `InputError`, and leaves warnings with `file`.
    """
    hints = hints or Hints()
    if file.path.is_dir():
        raise file.error("is a folder: name the registration's file")
    if not file.head(1):
        raise file.error("is an empty file")
    try:
        found = with_companions(file, hints, _read_one)
    except np.linalg.LinAlgError as error:
        raise file.error("is damaged: its transform flattens space") from error
    if hints.forward is not None:
        found = replace(found, forward=hints.forward)
    return replace(found, aligned=hints.aligned)


def _read_one(file: InputFile, hints: Hints) -> Registration:
    """Detect a single file's format, and read its registration."""
    if is_dicom(file):
        from phantomfit_anatomy.readers.registrations.dicom import read_dicom_registration

        found = read_dicom_registration(file, hints)
    elif header_reader(file):
        return read_vector_image(file, hints)
    elif is_itk(file):
        found = read_itk(file)
    elif is_elastix(file):
        found = read_elastix(file)
    else:
        return read_matrix_file(file, hints)
    if hints.ras or hints.units == "voxels" or hints.positions:
        file.warn("its format is always in LPS millimetres, so other axes and units are ignored")
    return found
