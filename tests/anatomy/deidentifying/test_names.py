"""Names of files and structures lose the patient, and keep their meaning."""

import re
import zipfile

import pytest

from phantomfit_anatomy.deidentifying.pseudonyms import Identities, Pseudonyms
from phantomfit_anatomy.deidentifying.renaming import new_paths, stems_in
from phantomfit_anatomy.deidentifying.vocabulary import is_needed
from phantomfit_anatomy.readers.archives import ZipLimits
from phantomfit_anatomy.roles import names as roles
from phantomfit_dose.embrace import POINT_AIMS, SIDES
from phantomfit_dose.planning.protocols.reading import BUILT_IN, read_protocol
from tests.anatomy.deidentifying.planting import ID, NAME, Cleaned, found_in, refusal
from tests.anatomy.writers import save_dicom


def pseudonyms(name=NAME, patient_id=ID, files=()):
    return Pseudonyms(Identities(names={name}, ids={patient_id}), stems_in(files))


def renamed(*files):
    paths = new_paths(files, [it for it in files if ".dcm" not in it], pseudonyms(files=files))
    return [paths[it] for it in files]


@pytest.mark.parametrize(
    ("name", "patient_id", "text", "expected"),
    [
        (NAME, ID, "zZyZx MULLER Mu\u0308ller", "anon ANON Anon"),
        (NAME, ID, "planquillaboost", "plananonboost"),
        (NAME, ID, "CTV_mrn-8675309, 786753091", "CTV_anon, 701"),
        ("Li^Wei", "12-345-678", "LiWei liwei Liver 12.345.678 12", "anon anon Liver 0 12"),
        ("Yamada^Taro=山田^太郎", ID, "直腸山田", "直腸anon"),
        ("Ladd^Ann", "1", "BladderFull Channel 1 Ladd", "BladderFull Channel 1 Anon"),
        ("Prostate^Ring", "Cervix 1", "Prostate, Ring, Cervix 1", "Prostate, Ring, Cervix 1"),
    ],
)
def test_a_name_or_id_is_replaced_however_it_is_typed(name, patient_id, text, expected):
    found = pseudonyms(name, patient_id).text(text)
    assert re.sub(r"(?i)(?<=anon)\d+|(?<=0)000\d", "", found) == expected


@pytest.mark.parametrize(
    "name", ["Rectum_8675309", "CTV_Zzyzx_Bladder", "Zzyzx-Bladder", "Blasenwand", "HRCTVQuilla"]
)
def test_a_structure_keeps_its_role(name):
    new = pseudonyms(files=["Blasenwand.nii"]).text(name)
    assert new != name
    assert roles.parse_name(new) == roles.parse_name(name)


def test_the_vocabulary_has_the_words_that_structures_are_known_by():
    names = [it for own in BUILT_IN for rule in read_protocol(own).rules for it in rule.names]
    names += [it for own in POINT_AIMS.values() for it in own.names]
    words = {*roles._SITE_OF, *roles._NEUTRAL, *roles._OCCASIONS, *roles._PART_WORDS, *SIDES}
    words |= set(re.findall("[a-z]+", " ".join(names).lower()))
    assert {it for it in words if not is_needed(it)} == set()


def test_usual_names_stay():
    files = ("fraction-2/CT.0012.dcm", "masks/HRCTV.nii.gz", "ants/out1InverseWarp.nii.gz")
    files += ("elastix/TransformParameters.0.txt", "flexisource/radial.csv", "case.toml")
    assert renamed(*files) == list(files)


def test_other_words_long_numbers_and_dates_are_replaced_without_any_dicom():
    new = renamed("Okonkwo_Ada/Bladder_okonkwo_4455667_12-03-1957.nii")[0]
    assert re.fullmatch(r"Anon(\d+)_Anon\d+/Bladder_anon\1_0000\d_0000\d.nii", new)


def test_a_name_that_is_also_a_needed_word_leaves_folders_and_dicom_files():
    files = ["Wall/RS_Wall.dcm", "Wall/Rectum_Wall.nii"]
    paths = new_paths(files, files[1:], pseudonyms("Wall^Mary", files=files))
    assert re.fullmatch(
        r"Anon\d/RS_Anon\d.dcm Anon\d/Rectum_Wall.nii", " ".join(map(paths.get, files))
    )


def test_patients_keep_their_order_and_names_stay_distinct():
    files = [
        "Baker/RS.dcm",
        "Case/RS.dcm",
        "Young.zip",
        "de Vries/RS.dcm",
        "jOnes.stl",
        "jÖnes.stl",
    ]
    new = renamed(*files)
    assert new[:4] == sorted(new[:4])
    assert len(set(new)) == len(files)


def zipped(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.comment = b"Zzyzx"
        for name, data in files.items():
            archive.writestr(name, data)
    return path.read_bytes()


def test_zips_within_zips_are_cleaned_and_stay_zips(upload):
    save_dicom(plan := upload / "RP.dcm", "RTPLAN", RTPlanLabel="Quilla 1")
    inner = zipped(upload / "Zzyzx.zip", {"Quilla/RP.dcm": plan.read_bytes(), "a.pdf": b"%PDF"})
    zipped(upload / "Zzyzx.zip", {f"{ID}.zip": inner})
    zipped(upload / "letter.docx", {"word/document.xml": "Dear Mrs Zzyzx"})
    plan.unlink()
    assert found_in(upload)
    cleaned = Cleaned(upload)
    assert not found_in(cleaned.folder)
    assert found_in(cleaned.folder, ["patient-1"])
    assert zipfile.is_zipfile(cleaned / "Zzyzx.zip")
    assert (cleaned.left_out, len(cleaned.paths)) == (2, 2)


def test_the_limits_hold_for_all_zips_together(upload):
    for name in ("1.zip", "2.zip"):
        zipped(upload / name, {"Zzyzx.pdf": bytes(600)})
    assert refusal(upload, ZipLimits(10, 1000, "too many", "too large")) == "2.zip: too large"


def test_a_bad_zip_is_refused_without_its_names(upload):
    zipped(upload / "1.zip", {"../Zzyzx.dcm": b""})
    assert re.match("1.zip: the zip's entry .* lies outside", refusal(upload))


@pytest.mark.posix
def test_hidden_files_and_links_are_left_out(upload):
    (upload / ".line.csv").write_text("1,2,3\n4,5,6\n")
    (upload / "line.csv").symlink_to(upload / ".line.csv")
    cleaned = Cleaned(upload)
    assert (cleaned.left_out, list(cleaned.folder.iterdir())) == (2, [])
