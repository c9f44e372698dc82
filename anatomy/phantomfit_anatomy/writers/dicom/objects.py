"""What the objects of one made-up study share, and the mark that they are research data."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, BinaryIO

from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import UID, ExplicitVRLittleEndian, generate_uid
from pydicom.valuerep import format_number_as_ds

from phantomfit_anatomy.readers.dicom.patients import MADE_UP_NAME

MARK = "Derived research data from phantomfit. Not for clinical use."

_PATIENT = """PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID
    AccessionNumber | StudyInstanceUID"""


def new_uid() -> UID:
    """Make a UID from a random UUID, under the root 2.25."""
    return generate_uid(prefix=None)


def item(**attributes: Any) -> Dataset:
    """Make a data set with these attributes, given by their DICOM keywords."""
    dataset = Dataset()
    for keyword, value in attributes.items():
        setattr(dataset, keyword, value)
    return dataset


def decimals(values: Iterable[float], places: int = 6) -> list[str]:
    """Format numbers as decimal strings, within the 16 characters that DICOM allows."""
    return [f"{round(float(value), places) + 0.0:.10g}" for value in values]


def reference(dataset: Dataset) -> Dataset:
    """Make the sequence item that refers to an object by its SOP class and instance UIDs."""
    return item(
        ReferencedSOPClassUID=dataset.SOPClassUID, ReferencedSOPInstanceUID=dataset.SOPInstanceUID
    )


@dataclass(frozen=True)
class Study:
    """A made-up DICOM study, which gives its objects their shared patient, UID and date."""

    uid: UID = field(default_factory=new_uid)
    made: datetime = field(default_factory=datetime.now)
    patient_id: str | None = None
    """The ID of a made-up patient whom several studies share. By default each has its own."""

    @property
    def date(self) -> str:
        return self.made.strftime("%Y%m%d")

    @property
    def time(self) -> str:
        return self.made.strftime("%H%M%S")

    def new(self, kind: UID, modality: str, series: UID, number: int, description: str) -> Dataset:
        """Start an object of series `number`, with the modules that every kind of object has."""
        return item(
            SOPClassUID=kind,
            SOPInstanceUID=new_uid(),
            SpecificCharacterSet="ISO_IR 192",
            InstanceCreationDate=self.date,
            InstanceCreationTime=self.time,
            InstanceNumber=1,
            PatientName=MADE_UP_NAME,
            # Each study has its own ID, so that a planning system does not merge two into one
            # patient.
            PatientID=self.patient_id or f"PF{self.uid[-10:]}",
            PatientBirthDate="",
            PatientSex="",
            PatientIdentityRemoved="YES",
            DeidentificationMethod="No attribute was copied from any input",
            StudyInstanceUID=self.uid,
            StudyDate=self.date,
            StudyTime=self.time,
            StudyID="RESEARCH",
            StudyDescription=MARK,
            AccessionNumber="",
            ReferringPhysicianName="",
            Modality=modality,
            SeriesInstanceUID=series,
            SeriesNumber=number,
            SeriesDescription=f"{description} (research)",
            Manufacturer="phantomfit",
            ManufacturerModelName="phantomfit",
        )


def taken(old: Dataset, keywords: str) -> Dataset:
    """Copy the attributes that `keywords` lists, in the form "required ... | optional ...".

    A required attribute is written even if it is empty or absent in `old`.
    """
    always, optional = (part.split() for part in keywords.split("|"))
    values: dict[str, Any] = dict.fromkeys(always)
    for keyword in (*always, *optional):
        if keyword in old and not (element := old[keyword]).is_empty:
            # Planning systems write decimals that are longer than DICOM allows.
            is_decimal = element.VR == "DS" and element.VM == 1
            values[keyword] = (
                format_number_as_ds(float(element.value)) if is_decimal else element.value
            )
    return item(**values)


def give_identity(dataset: Dataset, original: Dataset | None) -> None:
    """Mark an object that refers to a patient's own scans, and copy her identity if it is given."""
    # The scans' UIDs stay, so the object cannot be called anonymous.
    del dataset.PatientIdentityRemoved, dataset.DeidentificationMethod
    if original is not None:
        del dataset.StudyDescription
        dataset.update(taken(original, _PATIENT))


def save(dataset: Dataset, path: Path | BinaryIO, syntax: UID = ExplicitVRLittleEndian) -> None:
    """Write a data set as a DICOM file, with new file meta information."""
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.save_as(path, enforce_file_format=True)
