"""DICOM files lose the patient, and keep all that the readers use."""

import re
import shutil
from datetime import date
from pathlib import Path

import numpy as np
import pydicom
import pytest
from pydicom.datadict import dictionary_VR, keyword_dict
from pydicom.uid import (
    DeflatedExplicitVRLittleEndian,
    ExplicitVRBigEndian,
    ExplicitVRLittleEndian,
    ImplicitVRLittleEndian,
)

import phantomfit_anatomy.readers
import phantomfit_dose.readers
import phantomfit_operations.courses
from phantomfit_anatomy.grid import Grid
from phantomfit_anatomy.readers.dicom.patients import MADE_UP_NAME, patient_of
from tests.anatomy.deidentifying.planting import BORN, ID, NAME, PATIENT, Cleaned, found_in, refusal
from tests.anatomy.foreign import FOLDER
from tests.anatomy.readers.test_applicators import oncentra_plan
from tests.anatomy.writers import circle, item, read, save_dicom, write_rtstruct, write_series

CONTOURS = [circle(10, z) for z in (0, 2, 4)]
SLICE = {"ImagePositionPatient": [0, 0, 0], "Rows": 2, "Columns": 2}


@pytest.mark.parametrize(
    "form",
    [
        {"syntax": ImplicitVRLittleEndian},
        {"syntax": ExplicitVRLittleEndian, "SpecificCharacterSet": "ISO_IR 100"},
        {"syntax": ExplicitVRBigEndian},
        {"syntax": DeflatedExplicitVRLittleEndian},
    ],
)
def test_the_patient_is_removed_at_every_depth(upload, form):
    names = ["Bladder", "Rectum_MUELLER", "quillaboost", f"CTV {ID}", "Blase müller"]
    path = write_rtstruct(upload / f"RS.{ID}.dcm", dict.fromkeys(names, CONTOURS), **PATIENT | form)
    dataset = pydicom.dcmread(path)
    dataset.update(
        {
            "PatientBirthDate": BORN,
            "PatientAddress": "Elm Street",
            "OtherPatientIDsSequence": [item(PatientID="55501234")],
            "InstitutionName": "Elm Clinic",
            "OperatorsName": "Elm^Ada",
            "AccessionNumber": "ELM1",
            "StructureSetLabel": "Zzyzx 55501234",
            "SeriesDescription": f"Born {BORN}",
            "StructureSetDescription": "Her sister is Mrs Elm",
            "BodyPartExamined": "ZZYZX",
            "IconImageSequence": [item(ImageComments="Elm")],
            "OriginalAttributesSequence": [item(ModifiedAttributesSequence=[item(PatientID=ID)])],
        }
    )
    dataset.add_new(0x60003000, "OW", b"Elm Elm ")
    contour = dataset.ROIContourSequence[0].ContourSequence[0]
    for place in (dataset, contour):
        place.private_block(0x0009, "Elm", create=True).add_new(1, "LO", "Zzyzx")
    contour.PatientName, contour.ROIInterpreter = NAME, "Elm"
    dataset.preamble = b"Zzyzx".ljust(128)
    dataset.file_meta.SourceApplicationEntityTitle = "ELM"
    dataset.save_as(path)

    cleaned = Cleaned(upload)

    new = pydicom.dcmread(cleaned / path.name)
    assert not found_in(cleaned.folder)
    assert not found_in(cleaned.folder, ["elm", "55501234"])
    assert not re.search("(?i)zzyzx|m.{1,2}ller|quilla|8675309|'elm", f"{new.file_meta}{new}")
    assert (new.PatientName, new.PatientID) == ("patient-1", "patient-1")
    assert new.file_meta.TransferSyntaxUID == form["syntax"]
    assert new.SOPInstanceUID == dataset.SOPInstanceUID
    structures = read(cleaned / path.name).structures
    assert [it.name for it in structures] == [cleaned.text(it) for it in names]
    assert structures[0].name == "Bladder"
    assert structures[0].volume_cc() == read(path).structures[0].volume_cc()


def test_every_attribute_that_a_reader_names_is_kept(upload):
    packages = (phantomfit_anatomy.readers, phantomfit_dose.readers, phantomfit_operations.courses)
    files = [it for own in packages for it in Path(own.__file__).parent.rglob("*.py")]
    files.append(Path(phantomfit_dose.__file__).parent / "writers/rtplan.py")
    text = "".join(it.read_text(encoding="utf-8") for it in files if it.name != "synthetic.py")
    named = set(re.findall(r"\b(?:[A-Z]+[a-z0-9]+){2,}[A-Z]*\b", text)) & set(keyword_dict)
    # The plan's writer fills these in itself, and the last two belong to other parts of a file.
    named -= {"OperatorsName", "RTPlanDescription", "PositionReferenceIndicator", "PixelData"}
    named -= {"TransferSyntaxUID", "SpecificCharacterSet"}
    assert len(named) > 100
    values = {"SQ": [], "DA": "20200102", "OF": bytes(4), "UI": "1.2.3", "CS": "APPROVED"}
    values |= dict.fromkeys(("FL", "FD", "US", "UL"), 1)
    planted = {it: values.get(dictionary_VR(it), "1") for it in named}
    save_dicom(upload / "RP.dcm", "RTPLAN", **planted | {"PatientName": "Ved^Prove"})
    kept = pydicom.dcmread(Cleaned(upload) / "RP.dcm")
    assert {it for it in named if it not in kept} == set()
    assert {kept[it].value for it in named if dictionary_VR(it) == "CS"} == {"APPROVED"}


def test_patients_stay_apart_and_placeholders_stay_unknown(upload):
    ids = ["B-2000", "A-1000", "B-2000", "Anonymous", "", "PF123456"]
    for number, patient in enumerate(ids):
        name = MADE_UP_NAME if patient.startswith("PF") else NAME
        save_dicom(
            upload / f"{number}.dcm",
            "RTPLAN",
            **PATIENT | {"PatientID": patient, "PatientName": name},
        )
    cleaned = Cleaned(upload)
    found = [patient_of(pydicom.dcmread(cleaned / f"{n}.dcm")) for n in range(len(ids))]
    assert found == ["patient-1", "patient-2", "patient-1", None, None, None]


def test_all_dates_move_by_the_same_days(upload):
    source = item(SourceStrengthReferenceDate="20191230", SourceStrengthReferenceTime="101500")
    save_dicom(upload / "1.dcm", "RTPLAN", RTPlanDate="20200301", SourceSequence=[source])
    save_dicom(upload / "2.dcm", "RTDOSE", AcquisitionDateTime="20200308120000")
    cleaned = Cleaned(upload)
    plan, dose = (pydicom.dcmread(cleaned / f"{n}.dcm") for n in (1, 2))
    new = (plan.SourceSequence[0].SourceStrengthReferenceDate, plan.RTPlanDate)
    first, second, third = map(date.fromisoformat, (*new, dose.AcquisitionDateTime[:8]))
    assert ((second - first).days, (third - second).days) == (62, 7)
    assert (date(2020, 3, 1) - second).days >= 365
    assert plan.SourceSequence[0].SourceStrengthReferenceTime == "101500"
    assert dose.AcquisitionDateTime[8:] == "120000"


def test_only_a_uid_that_holds_the_id_is_replaced_and_everywhere_alike(upload):
    series = "1.2.99.20208675309"
    write_series(upload / "CT", Grid(np.zeros(3), np.eye(3), (4, 4, 3)), series=series)
    write_rtstruct(upload / "RS.dcm", {"Bladder": CONTOURS}, series=series)
    cleaned = Cleaned(upload)
    assert not found_in(cleaned.folder)
    images = [pydicom.dcmread(it) for it in (cleaned / "CT").iterdir()]
    assert read(cleaned / "RS.dcm").scan.uids == {it.SeriesInstanceUID for it in images}
    assert {it.FrameOfReferenceUID for it in images} == {"1.2.3"}
    assert len({it.SOPInstanceUID for it in images}) == 3


@pytest.mark.parametrize("form", ["implicit", "bytes", "second block", "anonymised", "damaged"])
def test_oncentras_private_catheters_are_kept_and_cleaned(upload, form):
    path = oncentra_plan(upload / "RP.dcm", form)
    path.write_bytes(path.read_bytes().replace(b"Anchors", b"Quilla "))
    cleaned = Cleaned(upload)
    assert not found_in(cleaned.folder)
    old, new = read(path), read(cleaned / "RP.dcm")
    assert [it.line.tolist() for it in new.structures] == [
        it.line.tolist() for it in old.structures
    ]
    assert len(new.file.warnings) == len(old.file.warnings) == (form == "damaged")


def test_compressed_pixels_are_copied_as_they_are(upload):
    path = Path(shutil.copy(FOLDER / "highdicom/fractional-jpeg2000.dcm", upload))
    old, new = pydicom.dcmread(path), pydicom.dcmread(Cleaned(upload) / path.name)
    assert new.PixelData == old.PixelData
    assert new.file_meta.TransferSyntaxUID == old.file_meta.TransferSyntaxUID


def test_reports_and_screenshots_are_left_out(upload):
    save_dicom(upload / "CT.dcm", "CT", **SLICE)
    save_dicom(upload / "report.dcm", "DOC", EncapsulatedDocument=b"%PDF Zzyzx")
    save_dicom(upload / "shot.dcm", "OT", BurnedInAnnotation="YES", Rows=2, Columns=2)
    save_dicom(upload / "scout.dcm", "CT", ImageType=["ORIGINAL", "LOCALIZER"], **SLICE)
    directory = pydicom.dcmread(upload / "CT.dcm")
    directory.file_meta.MediaStorageSOPClassUID = pydicom.uid.MediaStorageDirectoryStorage
    del directory.Modality, directory.SOPClassUID
    directory.save_as(upload / "DICOMDIR")
    cleaned = Cleaned(upload)
    assert (cleaned.paths, cleaned.left_out) == ({".": ".", "CT.dcm": "CT.dcm"}, 4)


def test_a_slice_with_burned_in_text_is_refused(upload):
    save_dicom(upload / "CT_Zzyzx_7.dcm", "CT", BurnedInAnnotation="YES", **SLICE)
    assert re.match(r"CT_Anon\d+_7.dcm: is marked as having text burned", refusal(upload))


@pytest.mark.parametrize("size", [0, 100, 200, -20])
def test_a_truncated_file_is_refused(upload, size):
    write_rtstruct(upload / "RS1.dcm", {"Bladder": CONTOURS})
    path = write_rtstruct(upload / "RS2 Quilla.dcm", {"Bladder": CONTOURS})
    path.write_bytes(path.read_bytes()[:size])
    assert re.match(r"RS2 Anon\d*.dcm: is truncated", refusal(upload))
