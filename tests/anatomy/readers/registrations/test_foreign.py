"""What elastix, NiftyReg and ANTs wrote, against where they themselves take points."""

import json
import shutil

import numpy as np
import pytest

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.registrations import Hints, read_registration
from phantomfit_common.errors import InputError
from tests.anatomy.foreign import FOLDER
from tests.anatomy.foreign.record_registrations import SHIFT

ENDS = json.loads((FOLDER / "points.json").read_text(encoding="utf-8"))
STARTS = np.array(ENDS.pop("starts"))


def read(path, **hints):
    return read_registration(InputFile.at(path), Hints(**hints))


@pytest.mark.parametrize("name", ENDS)
def test_points_go_where_the_program_takes_them(name):
    hints = {"forward": False, "ras": True} if name == "niftyreg/affine.txt" else {}
    found = read(FOLDER / name, **hints)
    there, back = found.to_source, found.to_target
    if "Inverse" in name:
        there, back = back, there
    assert np.allclose(there(STARTS), ENDS[name], atol=0.002)
    assert np.allclose(back(np.array(ENDS[name])), STARTS, atol=0.005)
    assert np.linalg.norm((found.to_source(STARTS) - STARTS).mean(axis=0) - SHIFT) < 2
    assert not found.folds(STARTS).any()
    assert bool(found.file.warnings) == (name == "ants/out0GenericAffine.mat")


def test_niftyregs_velocities_and_bare_matrix_are_not_guessed_at():
    with pytest.raises(InputError, match="velocities"):
        read(FOLDER / "niftyreg/velocities.nii.gz")
    with pytest.raises(InputError, match="`backward=True` `ras=True`"):
        read(FOLDER / "niftyreg/affine.txt")


def test_ants_warp_stands_alone_only_when_asked_or_with_a_warning(tmp_path):
    warp = FOLDER / "ants/out1Warp.nii.gz"
    assert "joined with ANTs' out0GenericAffine.mat" in read(warp).convention
    alone = read(warp, joined=False)
    assert not np.allclose(alone.to_source(STARTS), ENDS["ants/out1Warp.nii.gz"], atol=1)
    assert alone.file.warnings == []
    for other in (read(warp, aligned=True), read(tmp_path / shutil.copy(warp, tmp_path))):
        assert np.array_equal(other.to_source(STARTS), alone.to_source(STARTS))
        assert "left out" in other.file.warnings[0]


@pytest.mark.parametrize("written", ["C:\\reg\\out\\{}", "/gone/out/{}", "./{}", "{}"])
def test_elastixs_earlier_stages_are_found_after_a_move(tmp_path, written):
    last = shutil.copytree(FOLDER / "elastix/added", tmp_path / "a") / "TransformParameters.2.txt"
    name = "TransformParameters.1.txt"
    text = last.read_text(encoding="utf-8").replace(f"elastix/added/{name}", written.format(name))
    last.write_text(text.replace("ParameterFile", "ParametersFile"), "utf-16", newline="\r\n")
    assert np.allclose(read(last).to_source(STARTS), ENDS[f"elastix/added/{last.name}"], atol=0.002)
    assert "not elastix's last stage" in read(last.with_name(name)).file.warnings[0]
    last.with_name(name).unlink()
    with pytest.raises(InputError, match=f"needs {name}, which is not found"):
        read(last)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("NoInitialTransform", "a.txt", "needs a.txt"),
        ('Cosines "true"', 'Cosines "false"', "ignores the scans' orientation"),
        ("EulerTransform", "SplineKernelTransform", "transformix -def all"),
        ("(TransformParameters ", "(TransformParameters 1 ", "incomplete"),
        ("(TransformParameters ", "(Other ", "lacks TransformParameters"),
        ("(FixedImageDimension 3)", "(FixedImageDimension 3", "line 4 does not close"),
    ],
)
def test_an_elastix_file_that_cannot_be_followed_is_refused(tmp_path, old, new, cause):
    text = (FOLDER / "elastix/added/TransformParameters.0.txt").read_text(encoding="utf-8")
    (tmp_path / "a.txt").write_text(text.replace(old, new))
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.txt")
