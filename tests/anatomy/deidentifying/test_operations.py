"""Cases, courses and doses give the same figures from a cleaned upload as from the original."""

import re
import shutil

import pydicom
import pytest

import phantomfit
from phantomfit_anatomy.case.archive import case_digest
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.deidentifying import deidentify
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_common.errors import InputError
from phantomfit_dose.planning.protocols.reading import BUILT_IN, read_protocol
from phantomfit_dose.tissues import Tissues
from phantomfit_operations.courses import synthetic
from phantomfit_operations.courses.course_file import read_course_file
from phantomfit_operations.courses.locating import course_for
from tests.anatomy.deidentifying.planting import PATIENT, Cleaned, found_in
from tests.dose.files import write_source


@pytest.fixture(scope="module")
def export(tmp_path_factory):
    """A course whose folders sort against its dates, with a drafted course file in `results`."""
    upload, scans = tmp_path_factory.mktemp("course") / "upload", []
    for name, made in (("Zzyzx", synthetic.FRACTIONS[0]), ("Müller", synthetic.FRACTIONS[2])):
        names = {"Sigmoid": "Sigmoid_8675309", "Rectum": "Rectum Quilla"}
        scans.append(synthetic.write_scan(upload / name, made, names, pixel_mm=5))
        synthetic.write_implant(scans[-1])
    scans.append(synthetic.write_scan(upload / "Quilla", synthetic.EXTERNAL, pixel_mm=5))
    synthetic.write_external_beam(scans[-1])
    synthetic.write_rigid_registration(scans[0], scans[1])
    for path in upload.rglob("*.dcm"):
        dataset = pydicom.dcmread(path)
        dataset.update(PATIENT | ({"RTPlanLabel": "Zzyzx"} if "RTPlanLabel" in dataset else {}))
        dataset.save_as(path)
    write_source(upload / "Zzyzx source")
    old = course_for(upload, upload / "results", Tissues(), {}, same_patient=False)[0]
    return upload, old, Cleaned(upload)


def described(course, place, text=str):
    return [
        (
            (
                scan.label,
                scan.transform_to,
                course.reference,
                scan.applicator[1:] if scan.applicator else None,
            ),
            [it and place(it) for it in (scan.structures, scan.images, scan.transform)],
            {role: list(map(text, names)) for role, names in scan.roles.items()},
            [(place(it.plan), list(map(place, it.grids)), it.fractions) for it in scan.doses],
        )
        for scan in course.scans
    ]


def test_a_course_is_drafted_and_read_as_before(export, tmp_path):
    upload, old, cleaned = export
    assert not found_in(cleaned.folder)
    expected = described(
        old, lambda it: cleaned / it.resolve().relative_to(upload).as_posix(), cleaned.text
    )
    assert [it.label for it in old.scans] == ["external", "fraction-1", "fraction-2"]
    drafted = course_for(cleaned.folder, tmp_path, Tissues(), {}, same_patient=False)[0]
    copied = read_course_file(InputFile.at(cleaned / "results/course.toml"))
    for new in (drafted, copied):
        assert described(new, lambda it: it.resolve()) == expected


def figures(result):
    return [list(row.values())[1:] for row in result.table()]


@pytest.mark.parametrize(
    ("dose", "source"), [("Zzyzx/RP.dcm", "Zzyzx source"), ("Quilla/RD.dcm", None)]
)
def test_a_dose_has_the_same_figures(export, dose, source):
    upload, _, cleaned = export
    structures = re.sub("R[PD]", "RS", dose)
    old, new = (
        phantomfit.dose(it / dose, it / structures, source_tables=source and it / source)
        for it in (upload, cleaned)
    )
    assert figures(new) == figures(old) != []


def test_a_case_has_the_same_geometry(case_file, case, upload):
    shutil.copytree(case_file.parent, upload / "Zzyzx")
    (upload / "Zzyzx/case.toml").unlink()
    text = re.sub(r'"([\w-]+\.[\w.]+)"', r'"zzyzx\\\1"', case_file.read_text(encoding="utf-8"))
    (upload / "case.toml").write_text(f"# Mrs Quilla\n{text}")
    cleaned = Cleaned(upload)
    assert not found_in(cleaned.folder)
    assert case_digest(read_case(cleaned / "case.toml")) == case_digest(case)


def test_a_path_that_leads_out_of_the_upload_leads_nowhere(case_file, upload):
    text = re.sub(
        r'"([\w-]+\.[\w.]+)"',
        rf'"{case_file.parent.as_posix()}/\1"',
        case_file.read_text(encoding="utf-8"),
    )
    (upload / "case.toml").write_text(text)
    with pytest.raises(InputError, match=r"not-uploaded-.*no such file"):
        read_case(Cleaned(upload) / "case.toml")


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_protocol_reads_the_same(upload, name):
    (upload / "Zzyzx.toml").write_text(f"# Quilla\n{BUILT_IN[name].read_text(encoding='utf-8')}")
    cleaned = Cleaned(upload)
    assert not found_in(cleaned.folder)
    assert read_protocol(str(cleaned / "Zzyzx.toml")) == read_protocol(name)


@pytest.mark.parametrize(
    ("folder", "plan", "structures"),
    [
        ("clinical-files/cervix-oblique", "RP.dcm", "RS.dcm"),
        ("dose/prostate-small", "PL*.dcm", "SS*.dcm"),
    ],
)
def test_a_real_plan_has_the_same_figures(shared, tmp_path, folder, plan, structures):
    files = [next((shared / folder).glob(it)) for it in (plan, structures)]
    paths = deidentify(shared / folder, tmp_path).paths
    new = phantomfit.dose(*(tmp_path / paths[it.name] for it in files))
    assert new.table() == phantomfit.dose(*files).table()
