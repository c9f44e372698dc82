import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree

from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.synthetic import write_clinical_case


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return read_case(write_clinical_case(tmp_path_factory.mktemp("pelvis"), tets=800, bowel=True))


def test_each_organ_is_one_piece_and_the_bowel_two_loops(case):
    for masks in (case.source, case.target):
        pieces = {organ: ndimage.label(mask.voxels)[1] for organ, mask in masks.items()}
        assert pieces == {"bladder": 1, "vagina_uterus": 1, "rectum": 1, "sigmoid": 1, "bowel": 2}


def test_bowel_is_drawn_only_when_asked_for(tmp_path):
    organs = read_case(write_clinical_case(tmp_path, tets=800)).organs
    assert organs == ("bladder", "vagina_uterus", "rectum", "sigmoid")


def test_the_neighbours_lie_close_to_the_hr_ctv(case):
    hr_ctv = KDTree(case.target["vagina_uterus"].points())
    for organ in ("bladder", "rectum", "sigmoid"):
        assert hr_ctv.query(case.target[organ].points())[0].min() < 10


def test_the_tandem_runs_on_beyond_the_hr_ctv_and_through_no_other_organ(case):
    inside = np.flatnonzero(case.target["vagina_uterus"].contains(case.applicator))
    assert 4 <= inside.min() < inside.max() < len(case.applicator) - 4
    for organ in set(case.organs) - {"vagina_uterus"}:
        assert not case.target[organ].contains(case.applicator).any()
