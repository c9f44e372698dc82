"""`case init` and `inspect` on users' files."""

import json
import math
import os
import tomllib

import pytest

from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.grid import Mask
from tests.anatomy import writers


def test_init_asks_where_it_is_unsure_and_overwrites_nothing(command, case, case_file, tmp_path):
    files = [case_file.with_name(n) for n in ("source.nii.gz", "target.nii.gz", "applicator.csv")]
    done = command("case", "init", *files)
    assert "Fill in source.bladder, source.vagina_uterus" in done.stdout
    assert "exists already" in command("case", "init", *files).stderr
    done = command("case", "init", *files, "--force", answers="7\n1\n2\n1\n2\n")
    assert "from the list" in done.stdout
    assert read_case(tmp_path).source["bladder"].volume_cc == case.source["bladder"].volume_cc


def test_init_joins_the_parts_in_a_folder_of_masks(command, case, case_file, tmp_path):
    (folder := tmp_path / "masks").mkdir()
    bladder, whole = case.source.values()
    lower = whole.voxels.copy()
    lower[:, :, 30:] = False
    parts = {"Bladder": bladder, "vagina": Mask(whole.grid, lower)}
    parts["UTERUS"] = Mask(whole.grid, whole.voxels & ~lower)
    for name, mask in parts.items():
        image = writers.itk_image(mask.grid, mask.voxels.astype("u1"))
        writers.sitk.WriteImage(image, folder / f"{name}.nii.gz")
    quote = '"' if os.name == "posix" else "'"
    target = writers.write_slicer(tmp_path / f"a{quote}b.seg.nrrd", case.target)
    done = command("case", "init", folder, target, case_file.with_name("applicator.csv"))
    assert "Which is" not in done.stdout
    assert read_case(tmp_path).source["vagina_uterus"].volume_cc == pytest.approx(whole.volume_cc)


def test_init_takes_the_optional_organs_that_both_scans_have(command, clinical, tmp_path):
    names = ["Blase", "CTV_HR", "Rektum", "Sigma", "Bowel"]
    for side, masks in (("source", clinical.source), ("target", clinical.target)):
        structures = dict(zip(names, map(writers.contours_of, masks.values()), strict=False))
        structures |= {"CTV_IR": structures["CTV_HR"], "Tandem": [clinical.applicator]}
        writers.write_rtstruct(tmp_path / side, structures, kinds={"Tandem": "OPEN_NONPLANAR"})
        names = names[:4]
    done = command("case", "init", "source", "target")
    assert "Which is" not in done.stdout
    assert "Fill in" not in done.stdout
    assert '# bowel = "Bowel"' in done.stdout
    warnings = []
    case = read_case(tmp_path, warn=warnings.append)
    assert (case.organs, case.part, warnings) == (clinical.organs[:4], "hr-ctv", [])
    for organ, mask in case.source.items():
        assert mask.volume_cc == pytest.approx(clinical.source[organ].volume_cc, rel=0.05)


def test_init_reads_a_clinics_structure_set(command, shared, tmp_path):
    folder = shared / "clinical-files/cervix-oblique"
    assert command("case", "init", folder / "RS.dcm", folder / "RS.dcm").returncode == 0
    found = tomllib.loads((tmp_path / "case.toml").read_text(encoding="utf-8"))
    assert list(found["target"].values())[1:] == ["Bladder", "HR-CTV", "Rectum", "Sigmoid", "BODY"]
    assert (found["phantom"], found["applicator"]["structure"]) == ({"part": "hr-ctv"}, "tandem")


def test_inspect_prints_json_and_nothing_else(cli, tmp_path):
    cylinder = [writers.circle(20, z) for z in range(0, 30, 3)]
    structures = {"HRCTV": cylinder, "Normal tissue": [], "tandem": [[[0, 0, 0], [0, 5, 60]]]}
    path = writers.write_rtstruct(tmp_path / "RS", structures, kinds={"tandem": "OPEN_NONPLANAR"})
    done = cli("inspect", path, "--json")
    assert (done.returncode, done.stderr) == (0, "")
    rows = {row["name"]: row for row in json.loads(done.stdout)["structures"]}
    assert rows["HRCTV"]["volume_cc"] == pytest.approx(math.pi * 2**2 * 3, abs=0.1)
    assert (rows["Normal tissue"]["volume_cc"], rows["tandem"]["kind"]) == (0, "line")
