"""Case files: as people write them, with each kind of transform, and with each kind of mistake."""

import os
import shutil

import numpy as np
import pytest
import SimpleITK as sitk

from phantomfit_anatomy.case import ORGANS
from phantomfit_anatomy.case.archive import case_digest
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.grid import move_points
from phantomfit_common.errors import InputError
from tests.anatomy import writers
from tests.anatomy.writers import EULER, matrix_of


@pytest.fixture
def edited(case_file, tmp_path):
    """Reads a copy of the case, in `tmp_path`, with some of its text replaced."""
    shutil.copytree(case_file.parent, tmp_path, dirs_exist_ok=True)

    def edit(changes, encoding="utf-8", **options):
        text = case_file.read_text(encoding="utf-8")
        for old, new in changes.items():
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "case.toml").write_bytes(text.encode(encoding))
        return read_case(tmp_path / "case.toml", **options)

    return edit


@pytest.mark.parametrize(
    ("changes", "encoding"),
    [
        ({"\n": "\r\n"}, "utf-8-sig"),
        ({"\n": "\r\n"}, "utf-16"),
        ({"real": "réal", " = ": "\xa0=\xa0"}, "cp1252"),
        ({"[source]": "[Source]", "bladder": "BLADDER", "vagina_uterus": "Vagina-Uterus"}, "utf-8"),
        ({"tets = 1200": 'tets = "1200"'}, "utf-8"),
        ({"target.nii.gz": "Target.NII.GZ", "= 1\n": '= "1"\n', "= 2\n": "= [2.0]\n"}, "utf-8"),
        ({'"target': '".\\target', '"applicator': '".\\\\applicator'}, "utf-8"),
        ({'"source.nii.gz"': "'.\\source.nii.gz'  # \"C:\\old\""}, "utf-8"),
    ],
)
def test_a_case_file_as_people_save_it(case, edited, changes, encoding):
    assert case_digest(edited(changes, encoding)) == case_digest(case)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"source.nii": "sauce.nii"}, "sauce.nii.gz: no such file"),
        (
            {"source.nii": "C:\\Users\\source.nii"},
            "Windows path" if os.name == "posix" else "lies outside",
        ),
        ({"bladder = 1": "bladder = 3"}, "source.nii.gz: has no label 3; it holds 1, 2"),
        ({"bladder = 1": "bladder = 2"}, "inside its vagina_uterus"),
        ({"bladder = 1": "bladder = true"}, "label number or a structure's name"),
        ({"bladder = 1": ""}, "source.bladder is missing"),
        ({"bladder = 1": "blader = 1"}, "unknown key source.blader: did you mean bladder?"),
        ({"[target]": "[taget]"}, "did you mean target?"),
        ({'[applicator]\nfile = "applicator.csv"': ""}, r"\[applicator\] is missing"),
        ({'"source.nii.gz"': "source.nii.gz"}, "line 4.*quotes"),
        ({"[mesh]": '[phantom]\npart = "gtv"\n[mesh]'}, "phantom.part must be hr-ctv, cervix"),
        ({"[mesh]": "[phantom]\npart = 2\n[mesh]"}, "phantom.part must be"),
        ({"[mesh]": '[mesh]\npart = "cervix"'}, r"mesh.part: it belongs under \[phantom\]"),
        ({"tets = 1200": "tets = 9000000"}, "mesh.tets must be"),
        ({"[mesh]": "[mesh]\nrefine_tets = 1199"}, "mesh.refine_tets must be .* from 1200 to"),
        ({"applicator.csv": "target.nii.gz"}, "choose the centreline"),
        ({"source.nii.gz": "applicator.csv"}, "has no label 1"),
        (
            {"[source]": "[source]\ntransform = [[1,0,0,200],[0,1,0,0],[0,0,1,0]]"},
            "source.*mm from",
        ),
        ({"[source]": "[source]\ntransform = [[2,0,0,0],[0,1,0,0],[0,0,1,0]]"}, "not rigid"),
        ({"[source]": "[source]\ntransform = [1, 2]"}, "four rows of four"),
    ],
)
def test_a_mistake_gets_one_line_with_no_server_path(edited, tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause) as caught:
        edited(changes, confine_to=tmp_path)
    assert "\n" not in str(caught.value)
    assert str(tmp_path) not in str(caught.value)


@pytest.mark.parametrize(
    ("written", "part"),
    [("HR-CTV", "hr-ctv"), ("CTV_HR", "hr-ctv"), (" Cervix", "cervix"), ("Auto", None)],
)
def test_the_part_in_any_spelling(edited, written, part):
    assert edited({"[mesh]": f'[Phantom]\nPart = "{written}"\n[mesh]'}).part == part


def test_an_organ_of_one_scan_alone_is_left_out(case, edited):
    warnings = []
    found = edited({"[target]": "[target]\nrectum = 3"}, warn=warnings.append)
    assert case_digest(found) == case_digest(case)
    assert warnings[0].endswith("the rectum is left out, since only [target] names it")


@pytest.mark.posix
def test_a_confined_case_reaches_nothing_outside(edited, case_file, tmp_path):
    outside = case_file.parent / "source.nii.gz"
    (tmp_path / "link.nii.gz").symlink_to(outside)
    for name in (str(outside), f"../{outside.parent.name}/{outside.name}", "link.nii.gz"):
        assert edited({"source.nii.gz": name})
        with pytest.raises(InputError, match="outside the case's folder"):
            edited({"source.nii.gz": name}, confine_to=tmp_path)


def test_an_empty_mask_is_named(edited, tmp_path):
    sitk.WriteImage(sitk.ReadImage(tmp_path / "source.nii.gz") * 0, tmp_path / "source.nii.gz")
    with pytest.raises(InputError, match=r"source\.nii\.gz: has no label 1; it is empty"):
        edited({})


def test_a_far_applicator_in_ras_is_recognised(case, edited, tmp_path):
    for name in ("source.nii.gz", "target.nii.gz"):
        image = sitk.ReadImage(tmp_path / name)
        image.SetOrigin(np.add(image.GetOrigin(), [0, 150, 0]))
        sitk.WriteImage(image, tmp_path / name)
    np.savetxt(tmp_path / "applicator.csv", np.add(case.applicator, [0, 150, 0]) * [-1, -1, 1])
    with pytest.raises(InputError, match=r"mm from the applicator; .* seems to be in RAS"):
        edited({})


@pytest.fixture
def moved_source(case, edited, tmp_path):
    """Both scans as DICOM, in different frames, with the source and its canal carried far off."""
    away = np.linalg.inv(matrix_of(EULER))
    source = {o: mask.on(case.source_image).moved(away) for o, mask in case.source.items()}
    writers.write_seg(tmp_path / "source.dcm", source, frame="1.1")
    writers.write_seg(tmp_path / "target.dcm", case.target, frame="2.2")
    np.savetxt(tmp_path / "canal.txt", move_points(case.applicator, away))
    return lambda line: edited(
        {"nii.gz": "dcm", "[source]": f'[source]\ncanal="canal.txt"\n{line}'}
    )


def test_differing_frames_need_a_transform_that_runs_the_right_way(moved_source, tmp_path):
    with pytest.raises(InputError, match=r"different frames of reference: set source\.transform"):
        moved_source("")
    sitk.WriteTransform(EULER.GetInverse(), tmp_path / "back.tfm")
    with pytest.raises(InputError, match="invert = true"):
        moved_source('transform = "back.tfm"')
    assert moved_source('transform = {file = "back.tfm", invert = true}')


def test_a_bare_matrix_in_ras_is_noticed_and_can_be_declared(case, moved_source, tmp_path):
    flip = np.diag([-1, -1, 1, 1])
    np.savetxt(tmp_path / "aladin.txt", flip @ np.linalg.inv(matrix_of(EULER)) @ flip)
    with pytest.raises(InputError, match="seems to be NiftyReg's"):
        moved_source('transform = "aladin.txt"')
    found = moved_source('transform = {file = "aladin.txt", invert = true, ras = true}')
    assert np.allclose(found.canal, case.applicator, atol=0.01)


@pytest.mark.parametrize("name", ["itk.tfm", "matrix.txt", "matrix.csv", "to.dcm", "from.dcm"])
def test_every_kind_of_transform_brings_the_source_back(case, moved_source, tmp_path, name):
    matrix = matrix_of(EULER)
    sitk.WriteTransform(EULER, tmp_path / "itk.tfm")
    (tmp_path / "matrix.txt").write_text(str(matrix))
    rows = (";".join(f"{value:.5f}".replace(".", ",") for value in row) for row in matrix)
    (tmp_path / "matrix.csv").write_text("\n".join(["Registration", *rows]), encoding="utf-16")
    shift = np.eye(4) + 7 * np.eye(4, k=3)
    steps = [shift, matrix @ np.linalg.inv(shift)]
    writers.write_registration(tmp_path / "to.dcm", "2.2", {"2.2": [np.eye(4)], "1.1": steps})
    writers.write_registration(tmp_path / "from.dcm", "1.1", {"2.2": [np.linalg.inv(matrix)]})
    found = moved_source(f'transform = "{name}"')
    assert np.allclose(found.canal, case.applicator, atol=0.01)
    for organ in ORGANS:
        assert np.allclose(found.source[organ].points(), case.source[organ].points(), atol=0.01)


def test_a_registration_or_plan_of_other_scans_is_refused(case, moved_source, edited, tmp_path):
    writers.write_registration(tmp_path / "reg.dcm", "2.2", {"3.3": [matrix_of(EULER)]})
    with pytest.raises(InputError, match="lacks the source's frame"):
        moved_source('transform = "reg.dcm"')
    writers.write_plan(tmp_path / "rp.dcm", {"tandem": case.applicator}, frame="3.3")
    with pytest.raises(InputError, match="another frame of reference than the target"):
        edited({"target.nii.gz": "target.dcm", "applicator.csv": "rp.dcm"})


def test_an_empty_structure_matters_only_when_chosen(case, edited, tmp_path):
    contours = {organ: writers.contours_of(mask) for organ, mask in case.source.items()}
    contours["bladder"].append(np.zeros((1, 3)))
    writers.write_rtstruct(tmp_path / "rs.dcm", {**contours, "Rectum": [], "x": [np.ones((2, 3))]})
    warnings = []
    edited({"source.nii.gz": "rs.dcm"}, warn=warnings.append)
    assert len(warnings) == 1
    assert "bladder: skipped 1 contour" in warnings[0]
    with pytest.raises(InputError, match=r"Rectum, chosen as source\.bladder, is empty"):
        edited({'source.nii.gz"\nbladder = 1': 'rs.dcm"\nbladder = "rectum"'})
    with pytest.raises(InputError, match="did you mean 'bladder'"):
        edited({'source.nii.gz"\nbladder = 1': 'rs.dcm"\nbladder = "Blader"'})


@pytest.mark.parametrize("name", ["Blåse", "bla\u030ase"])
def test_an_accent_survives_its_spelling_and_a_line_in_another_encoding(
    case, case_file, tmp_path, name
):
    shutil.copytree(case_file.parent, tmp_path, dirs_exist_ok=True)
    masks = dict(zip(("Blåse", "2"), case.target.values(), strict=True))
    writers.write_slicer(tmp_path / "a.seg.nrrd", masks)
    text = case_file.read_text(encoding="utf-8").replace(
        'target.nii.gz"\nbladder = 1\nvagina_uterus = 2',
        f'a.seg.nrrd"\nbladder = "{name}"\nvagina_uterus = "2"',
    )
    assert name in text
    (tmp_path / "case.toml").write_bytes(text.encode() + "# réal".encode("cp1252"))
    assert read_case(tmp_path).target["bladder"].volume_cc == pytest.approx(
        masks["Blåse"].volume_cc
    )
