"""Readers of DICOM objects."""

from phantomfit_anatomy.readers.files import InputFile


def is_dicom(file: InputFile) -> bool:
    """Say whether a file has DICOM's preamble, or begins with a low tag of group 2 or 8."""
    start = file.head(132)
    return start[128:] == b"DICM" or (start[:2] in (b"\2\0", b"\x08\0") and start[3:4] == b"\0")
