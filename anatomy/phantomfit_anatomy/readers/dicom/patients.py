"""Keeps the files of different patients apart. An ID is compared, and never stored or shown."""

import re
from collections.abc import Iterable

from pydicom.dataset import Dataset

from phantomfit_anatomy.readers.files import InputFile

MADE_UP_NAME = "RESEARCH^PHANTOMFIT"
"""The patient's name in the files that phantomfit writes without the real identity."""

_PLACEHOLDER = re.compile(r"(?i)|unknown|anon|anonymous|anonymi[sz]ed|none|removed")


def patient_of(dataset: Dataset) -> str | None:
    """Return the patient's ID, or None if it is absent, a placeholder or made up by phantomfit."""
    patient = str(dataset.get("PatientID") or "").strip()
    if _PLACEHOLDER.fullmatch(patient) or dataset.get("PatientName") == MADE_UP_NAME:
        return None
    return patient


def other_patient(
    files: Iterable[tuple[InputFile, str | None]],
) -> tuple[InputFile, InputFile] | None:
    """Find two files whose patient IDs differ, or None. Each is given with its ID, if known."""
    known = [(file, patient) for file, patient in files if patient is not None]
    return next(((known[0][0], file) for file, patient in known if patient != known[0][1]), None)
