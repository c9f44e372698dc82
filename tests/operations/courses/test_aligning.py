import numpy as np
import pytest
from typer.testing import CliRunner

from phantomfit.cli import build_app
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.grid import move_points
from phantomfit_operations.courses import synthetic
from tests.operations.courses.making import EXTERNAL, LAST, organ_points, scan


@pytest.mark.parametrize("method", ["bones", "images"])
def test_case_init_finds_the_couch_s_motion(tmp_path, method):
    scan(tmp_path / "export", EXTERNAL)
    synthetic.write_implant(scan(tmp_path / "export", LAST))
    case_file = tmp_path / "case.toml"
    words = ["case", "init", str(tmp_path / "export"), "--align", method, "--out", str(case_file)]
    CliRunner().invoke(build_app(), words, catch_exceptions=False)
    points = organ_points()["Rectum"][::500]
    back = move_points(move_points(points, EXTERNAL.frame), read_case(case_file).transform)
    assert np.linalg.norm(back - points, axis=1).max() < 1
    assert (tmp_path / "case-alignment.png").is_file()


def test_two_fractions_are_aligned_on_their_applicators(tmp_path):
    moved = synthetic.MadeUpScan("first", 1, (0.1, -0.06, 0.03, 9, -14, 20))
    first, last = (scan(tmp_path, it) for it in (moved, LAST))
    for written in (first, last):
        synthetic.write_implant(written)
    words = ["case", "init", first.folder / "RS.dcm", last.folder / "RS.dcm"]
    words += [last.folder / "RP.dcm", "--source-applicator", first.folder / "RP.dcm"]
    words += ["--align", "applicator", "--out", tmp_path / "case.toml"]
    CliRunner().invoke(build_app(), list(map(str, words)), catch_exceptions=False)
    points = organ_points()["HR-CTV"][::500]
    transform = read_case(tmp_path / "case.toml").transform
    back = move_points(move_points(points, moved.frame), transform)
    assert np.linalg.norm(back - points, axis=1).max() < 1
