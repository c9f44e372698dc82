"""`case init` on a whole export, and on structure sets with other lines than the tandem."""

import os
import shutil
import tomllib

import numpy as np
import pytest

from phantomfit_anatomy import curve
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.grid import Grid, move_points
from tests.anatomy import writers
from tests.anatomy.writers import circle, item, registered, save_dicom, write_rtstruct

IMAGE = Grid(np.array([-40.0, -70, -40]), np.diag([2.0, 2, 5]), (40, 55, 17))
MOVE = np.eye(4) + 15 * np.eye(4, k=3)
TANDEM = np.array([[0.0, 0, z] for z in range(30, -31, -5)])
FOLEY = TANDEM - [0, 40, 0]
ORGANS = {
    "Bladder": [circle(18, z, (0, -40), 16) for z in range(-15, 16, 5)],
    "Uterus": [circle(14, z, count=16) for z in range(-30, 31, 5)],
}


def with_slashes(text):
    return text.replace(os.sep, "/")


def scan(folder, name, number, back=False, **options):
    """A structure set, whose frame is `number`, and the series `number`.1."""
    matrix = np.linalg.inv(MOVE) if back else np.eye(4)
    writers.write_series(folder, IMAGE.moved(matrix), number, series=f"{number}.1")
    organs = {key: [move_points(c, matrix) for c in own] for key, own in ORGANS.items()}
    options = {"series": f"{number}.1", "SOPInstanceUID": f"{number}.2"} | options
    write_rtstruct(folder / name, organs, number, **options)


def plan(path, number, channels):
    made_on = [item(ReferencedSOPInstanceUID=f"{number}.2")]
    writers.write_plan(path, channels, number, ReferencedStructureSetSequence=made_on)


@pytest.fixture
def export(tmp_path):
    """The target's files sort first, among a second series and the registrations of others."""
    (folder := tmp_path / "export").mkdir()
    scan(folder, "A", "2")
    scan(folder / "deep", "Z", "1", back=True)
    writers.write_series(folder, IMAGE, "2", slices=range(9, 17), series="2.9")
    plan(folder / "B", "2", {"Ring": TANDEM + np.array([30, 0, 0]), "IU": TANDEM})
    save_dicom(folder / "C", "RTPLAN", FrameOfReferenceUID="1", BeamSequence=[item()])
    writers.write_registration(folder / "D", "2", {"2": [np.eye(4)], "3": [MOVE @ MOVE]})
    items = [registered(np.eye(4), images=["2.1.0"]), registered(MOVE, images=["1.1.0"])]
    save_dicom(folder / "E", "REG", FrameOfReferenceUID="2", RegistrationSequence=items)
    save_dicom(folder / "F", "RTDOSE", FrameOfReferenceUID="2")
    shutil.copy(folder / "A", folder / "deep/copy of A")
    (folder / "notes.txt").write_text("Exported on Monday")
    return folder


def is_aligned(folder):
    case = read_case(folder, warn=pytest.fail, note=(notes := []).append)
    assert "E was read as a DICOM spatial registration" in notes[0]
    assert notes[1].endswith("is 'IU' (number 2, 60 mm).")
    centres = [masks["bladder"].points().mean(axis=0) for masks in (case.source, case.target)]
    shapes = (case.source_image.shape, case.target_image.shape)
    return (
        np.allclose(*centres, atol=0.2)
        and curve.length(case.applicator) == 60
        and shapes == (IMAGE.shape,) * 2
    )


def test_an_export_is_sorted_by_its_uids(command, export, tmp_path):
    done = command("case", "init", "export")
    assert (done.returncode, done.stderr) == (0, "")
    assert with_slashes(done.stdout).splitlines()[:4] == [
        "Source: export/deep/Z (2 structures, CT of 17 slices)",
        "Target: export/A (2 structures, CT of 17 slices)",
        "Plan: export/B (2 channels)",
        "Registration: export/E",
    ]
    assert is_aligned(tmp_path)


def test_a_zip_is_unpacked_beside_the_case_and_replaces_nothing(command, export, tmp_path):
    shutil.make_archive(tmp_path / "all", "zip", export)
    for _ in range(2):
        assert (
            command("case", "init", "all.zip", "--out", "new/case.toml", "--force").returncode == 0
        )
    assert is_aligned(tmp_path / "new")
    (tmp_path / "new/all/A").write_text("edited")
    done = command("case", "init", "all.zip", "--out", "new", "--force")
    assert (done.returncode, "holds other files" in done.stderr) == (2, True)


def test_of_two_fractions_the_user_chooses(command, export, tmp_path):
    scan(export / "second", "A", "3")
    plan(export / "second/B", "3", {"IU": TANDEM[:9]})
    done = command("case", "init", "export")
    assert done.returncode == 2
    assert "could be export/A (2 structures, CT of 17 slices) or export/second/A" in with_slashes(
        done.stderr
    )
    assert command("case", "init", "export", answers="9\n1\n").returncode == 0
    assert is_aligned(tmp_path)


def test_an_earlier_fractions_tandem_becomes_the_canal(command, export, tmp_path):
    earlier = move_points(TANDEM[:9], np.linalg.inv(MOVE))
    plan(export / "deep/Y", "1", {"Ring": earlier + np.array([30, 0, 0]), "IU": earlier})
    assert "earlier fraction" in command("case", "init", "export", answers="1\n").stdout
    assert np.allclose(np.sort(read_case(tmp_path).canal, axis=0)[[0, -1]], TANDEM[[8, 0]])
    writers.write_registration(export / "G", "2", {"2": [np.eye(4)], "1": [MOVE]})
    files = [f"export/{name}" for name in ("deep/Z", "A", "B", "G", "deep/Y")]
    flags = ("--transform", files[3], "--source-applicator", files[4], "--force")
    assert command("case", "init", *files[:3], *flags).returncode == 0
    assert curve.length(read_case(tmp_path).canal) == pytest.approx(40)


def test_each_scan_may_be_an_export_of_its_own(command, export, tmp_path):
    (export / "deep/copy of A").unlink()
    shutil.make_archive(tmp_path / "before", "zip", shutil.move(export / "deep", tmp_path / "gone"))
    assert "Plan: export/B" in with_slashes(command("case", "init", "before.zip", "export").stdout)
    assert is_aligned(tmp_path)


def test_two_patients_make_no_case(command, export):
    scan(export / "deep", "Z", "1", PatientID="another")
    assert "no second structure set of the patient" in command("case", "init", "export").stderr
    assert "holds only export/deep/Z" in with_slashes(
        command("case", "init", "export/deep/Z").stderr
    )


TUBE = [circle(3, z, count=12) for z in np.arange(-30, 31, 2.5)]


@pytest.mark.parametrize(
    ("others", "expected"),
    [
        ({"Foley": [FOLEY], "Tandem": TUBE}, "Tandem"),
        ({"Point A": [TANDEM[:1]], "Tandem": TUBE}, "Tandem"),
        ({"Catheter": [TANDEM]}, "Catheter"),
        ({"Catheter": [FOLEY]}, None),
        ({"Catheter": [FOLEY], "Applicator1": [TANDEM]}, None),
    ],
)
def test_only_a_line_in_the_uterus_is_taken_unasked(command, tmp_path, others, expected):
    kinds = dict.fromkeys(["Foley", "Catheter", "Applicator1"], "OPEN_NONPLANAR")
    write_rtstruct(tmp_path / "before", ORGANS)
    write_rtstruct(tmp_path / "after", ORGANS | others, kinds=kinds | {"Point A": "POINT"})
    done = command("case", "init", "before", "after")
    found = tomllib.loads((tmp_path / "case.toml").read_text(encoding="utf-8"))["applicator"]
    assert found.get("structure") == expected
    if expected:
        assert curve.length(read_case(tmp_path).applicator) == pytest.approx(60, abs=3)
    else:
        assert all(name in done.stdout.partition("Choose from")[2] for name in others)
        assert ("Choice [4]" in done.stdout) == ("Applicator1" in others)


def test_an_image_that_cuts_an_organ_off_is_noticed(command, export, tmp_path):
    writers.write_series(tmp_path / "part", IMAGE, "2", slices=range(8, 17), series="2.9")
    command("case", "init", "export")
    text = (tmp_path / "case.toml").read_text(encoding="utf-8")
    (tmp_path / "case.toml").write_text(text.replace('images = "export"', 'images = "part"'))
    read_case(tmp_path, warn=(warnings := []).append)
    assert "43% of target.bladder lies outside target.images" in warnings[0]
