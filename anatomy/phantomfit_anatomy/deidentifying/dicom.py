"""Copies DICOM files with only the attributes that describe geometry, dose and delivery.

An attribute is kept only if both its group and its kind of value are listed here, so one that a
later edition of the standard adds cannot bring a name with it. In the terms of PS3.15, annex E,
UIDs are retained, dates are modified and descriptors are cleaned. Numbers and pixels are copied as
the bytes that they are.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import pydicom
from pydicom.charset import convert_encodings
from pydicom.datadict import dictionary_has_tag, dictionary_keyword, dictionary_VR
from pydicom.dataelem import DataElement, RawDataElement
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.multival import MultiValue
from pydicom.tag import BaseTag, Tag
from pydicom.uid import (
    UID,
    ExplicitVRBigEndian,
    ExplicitVRLittleEndian,
    ImplicitVRLittleEndian,
    MediaStorageDirectoryStorage,
)
from pydicom.values import convert_SQ

from phantomfit_anatomy.deidentifying.pseudonyms import Identities, Pseudonyms
from phantomfit_anatomy.readers.dicom.datasets import code, open_dicom, open_start, parsing
from phantomfit_anatomy.readers.dicom.patients import MADE_UP_NAME, patient_of
from phantomfit_anatomy.readers.files import InputFile

_OBJECTS = ("RTSTRUCT", "RTPLAN", "RTDOSE", "RTRECORD", "SEG", "REG")
_NO_SLICES = ("LOCALIZER", "SCREEN SAVE", "SCREENSHOT")
# An enhanced image or a deformable registration may be this large.
_MOST_BYTES = 2**31

# The attribute groups that are kept. They leave out those of the patient, the clinical trial, the
# visit, the request, icons and overlays.
_GROUPS = (0x08, 0x18, 0x20, 0x28, 0x62, 0x64, 0x70, 0x5200, 0x7FE0)
_RADIOTHERAPY_GROUPS = (0x3004, 0x3006, 0x3008, 0x300A, 0x300C, 0x300E)
_NUMBERS = {"AT", "DS", "FD", "FL", "IS", "SL", "SS", "SV", "TM", "UL", "US", "US or SS", "UV"}
_BULK = {"PixelData", "VectorGridData", "ExtendedOffsetTable", "ExtendedOffsetTableLengths"}
# Codes that the readers interpret are never changed, even if one contains a patient's name, as
# APPROVED contains Ved.
_CODES = {
    *("SpecificCharacterSet", "Modality", "ImageType", "PhotometricInterpretation"),
    *("ContourGeometricType", "RTROIInterpretedType", "SegmentationType", "ApprovalStatus"),
    *("FrameOfReferenceTransformationMatrixType", "PlanIntent", "RTPlanGeometry", "SourceType"),
    *("BrachyTreatmentTechnique", "BrachyTreatmentType", "TreatmentDeliveryType"),
    *("ApplicationSetupType", "SourceApplicatorType", "SourceMovementType", "DoseUnits"),
    *("BrachyAccessoryDeviceType", "DoseReferenceStructureType", "DoseReferenceType", "DoseType"),
    *("DoseSummationType", "DVHROIContributionType"),
}
# The readers interpret these names, and settings and options refer to them.
_NAMES = {
    *("ROIName", "SegmentLabel", "DoseReferenceDescription", "AfterloaderChannelID"),
    *("SourceApplicatorID", "SourceApplicatorName", "ChannelShieldID", "ChannelShieldName"),
    *("BrachyAccessoryDeviceID", "BrachyAccessoryDeviceName"),
}
_TITLES = {"RTPlanLabel", "RTPlanName", "StructureSetLabel", "SeriesDescription", "ContentLabel"}
# A plan that is written for the afterloader takes most of these over from the uploaded one.
_TERMS = {
    *("Manufacturer", "ManufacturerModelName", "TreatmentMachineName", "MaterialID"),
    *("SourceManufacturer", "SourceIsotopeName", "RescaleType"),
}
_PERSONAL_SEQUENCES = {
    *("ReferencedPatientSequence", "AdmittingDiagnosesCodeSequence", "InstitutionCodeSequence"),
    *("GraphicAnnotationSequence", "ContributingEquipmentSequence"),
}
_OTHER_NAMES = ("OtherPatientNames", "PatientBirthName", "PatientMotherBirthName")
_ONCENTRA_GROUP = 0x300F


def examine(file: InputFile, identities: Identities) -> bool:
    """Add the file's patient to `identities`, and say whether phantomfit reads such a file."""
    with parsing(file):
        start = open_start(file)
        _note_patient(start, identities)
        if start.file_meta.get("MediaStorageSOPClassUID") == MediaStorageDirectoryStorage:
            return False
        if (modality := code(start, "Modality")) in _OBJECTS:
            return True
        if (
            modality == "RTIMAGE"
            or any(kind in code(start, "ImageType") for kind in _NO_SLICES)
            or int(start.get("SamplesPerPixel") or 1) != 1
        ):
            return False
        if "ImagePositionPatient" not in start and (
            "NumberOfFrames" not in start
            or "PerFrameFunctionalGroupsSequence"
            not in open_dicom(file, pixels=False, limit=_MOST_BYTES)
        ):
            kind = UID(str(start.get("SOPClassUID") or "")).name
            if not modality or ("Image Storage" in kind and "Rows" not in start):
                raise file.error("is truncated or damaged: export it again, or remove it")
            return False
        if code(start, "BurnedInAnnotation") == "YES":
            raise file.error(
                "is marked as having text burned into its pixels, which may name the patient:"
                " export the images without annotation"
            )
    return True


def write_dicom(file: InputFile, path: Path, pseudonyms: Pseudonyms) -> None:
    """Write the file without its identifying attributes, in the encoding that it came in."""
    with parsing(file):
        dataset = open_dicom(file, limit=_MOST_BYTES)
        syntax = _transfer_syntax(dataset)
        is_made_up = dataset.get("PatientName") == MADE_UP_NAME
        patient = pseudonyms.patient(str(dataset.get("PatientID") or "").strip()) or ""
        catheters = _oncentra_catheters(dataset, pseudonyms)
        _clean(dataset, pseudonyms)
        for element in catheters:
            dataset.add(element)
        dataset.PatientName = MADE_UP_NAME if is_made_up else patient
        dataset.PatientID = patient
        dataset.preamble, dataset.file_meta = bytes(128), FileMetaDataset()
        dataset.file_meta.FileMetaInformationGroupLength = 0
        dataset.file_meta.FileMetaInformationVersion = b"\0\1"
        dataset.file_meta.MediaStorageSOPClassUID = dataset.get("SOPClassUID")
        dataset.file_meta.MediaStorageSOPInstanceUID = dataset.get("SOPInstanceUID")
        dataset.file_meta.TransferSyntaxUID = UID(pseudonyms.uid(syntax))
        dataset.file_meta.ImplementationClassUID = pydicom.uid.PYDICOM_IMPLEMENTATION_UID
    with path.open("wb") as stream:
        try:
            implicit, little = dataset.original_encoding
            pydicom.dcmwrite(
                stream, dataset, implicit_vr=implicit, little_endian=little, force_encoding=True
            )
        except Exception as error:
            if isinstance(error, OSError) and error.errno:  # The disk is at fault, not the file.
                raise
            raise file.error("is damaged: export it again, or remove it") from error


def _note_patient(start: Dataset, identities: Identities) -> None:
    """Add the names, IDs and birth date in a file's header to `identities`."""
    if start.get("PatientName") != MADE_UP_NAME:
        for keyword in ("PatientName", *_OTHER_NAMES):
            for name in _values(start.get(keyword)):
                identities.names.add(name)
                # Some systems write UTF-8 without saying so.
                with suppress(UnicodeError):
                    identities.names.add(name.encode("latin-1").decode())
    own = str(start.get("PatientID") or "").strip()
    if own and (patient_of(start) or start.get("PatientName") == MADE_UP_NAME):
        identities.patients[own] = None
        identities.ids.add(own)
    identities.ids.update(_values(start.get("OtherPatientIDs")))
    for other in start.get("OtherPatientIDsSequence") or []:
        identities.ids.update(_values(other.get("PatientID")))
    identities.birth_dates.update(_values(start.get("PatientBirthDate")))


def _transfer_syntax(dataset: pydicom.Dataset) -> UID:
    """Find the transfer syntax that the file is really in. Some declare none, or a wrong one."""
    implicit, little = dataset.original_encoding
    for element in dataset.elements():
        if isinstance(element, RawDataElement):
            implicit, little = element.is_implicit_VR, element.is_little_endian
            break
    dataset.set_original_encoding(implicit, little, dataset.original_character_set)
    declared = UID(dataset.file_meta.get("TransferSyntaxUID") or "")
    if declared not in ("", ImplicitVRLittleEndian, ExplicitVRLittleEndian, ExplicitVRBigEndian):
        return declared
    if implicit:
        return ImplicitVRLittleEndian
    return ExplicitVRLittleEndian if little else ExplicitVRBigEndian


def _clean(dataset: Dataset, pseudonyms: Pseudonyms) -> None:
    """Remove a data set's attributes that may not stay, and clean the others in place."""
    for tag in list(dataset.keys()):
        if not _clean_attribute(dataset, tag, pseudonyms):
            del dataset[tag]


def _clean_attribute(dataset: Dataset, tag: BaseTag, pseudonyms: Pseudonyms) -> bool:
    """Clean one attribute in place. Returns whether it may stay."""
    is_listed = tag.group in _GROUPS or tag.group in _RADIOTHERAPY_GROUPS
    if not (is_listed and tag.element and dictionary_has_tag(tag)):
        return False
    keyword, kind = dictionary_keyword(tag), dictionary_VR(tag)
    if kind in _NUMBERS or keyword in _BULK or keyword in _CODES:
        return True
    if kind == "SQ":
        if keyword in _PERSONAL_SEQUENCES:
            return False
        for item in dataset[tag].value or []:
            _clean(item, pseudonyms)
        return True
    if (replace := _replacer(keyword, kind, pseudonyms)) is None:
        return False
    stored = dataset.get_item(tag)
    old = _values(dataset[tag].value)
    if (new := list(map(replace, old))) != old:
        dataset[tag] = DataElement(tag, kind, new[0] if len(new) == 1 else new)
    else:
        dataset[tag] = stored
    return True


def _replacer(keyword: str, kind: str, pseudonyms: Pseudonyms) -> Callable[[str], str] | None:
    """Return the function that cleans an attribute's text, or None if it must be removed."""
    if keyword in _NAMES:
        return pseudonyms.text
    if keyword in _TITLES:
        return pseudonyms.title
    if keyword in _TERMS or kind == "CS":
        return pseudonyms.term
    return {"UI": pseudonyms.uid, "DA": pseudonyms.shifted, "DT": pseudonyms.shifted}.get(kind)


def _oncentra_catheters(dataset: Dataset, pseudonyms: Pseudonyms) -> list[DataElement]:
    """Return cleaned copies of the private elements that hold Oncentra's catheter paths.

    This is the only private attribute that is read. It is a structure set, and is cleaned like any
    other.
    """
    group = dataset.group_dataset(_ONCENTRA_GROUP)
    owners = (tag for tag in sorted(group.keys()) if tag.is_private_creator)
    owner = next((it for it in owners if "NUCLETRON" in str(group[it].value).upper()), None)
    tag = Tag(_ONCENTRA_GROUP, (owner.element if owner else 0x10) << 8)
    if code(dataset, "Modality") != "RTPLAN" or tag not in dataset:
        return []
    try:
        items = dataset[tag].value
        if isinstance(items, bytes):
            encodings = convert_encodings(dataset.get("SpecificCharacterSet"))
            items = convert_SQ(items, not items[12:14].isalpha(), True, encodings)
        for item in items:
            _clean(item, pseudonyms)
    except Exception:
        # The reader then warns that the paths cannot be read, as it does of the original.
        items = [Dataset()]
    creator = [DataElement(owner, "LO", "NUCLETRON")] if owner else []
    return [*creator, DataElement(tag, "SQ", items)]


def _values(value: object) -> list[str]:
    """Return an attribute's values as a list of strings, however many it has."""
    if isinstance(value, bytes):
        value = value.decode("latin-1").strip("\0 ")
    values = value if isinstance(value, MultiValue) else [value] if value else []
    return list(map(str, values))
