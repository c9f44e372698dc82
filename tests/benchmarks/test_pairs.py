"""The cohort's motion is what it claims to be, and its landmarks agree with its masks."""

import json

import numpy as np
import pytest

from benchmarks.cohort.anatomies import read_anatomy
from benchmarks.cohort.flows import carry, rigid, slip
from benchmarks.cohort.images import UTERUS, depth_in, read_masks
from benchmarks.cohort.motion import draw_motion
from benchmarks.cohort.pairs import LANDMARKS, write_pair
from benchmarks.cohort.recipes import Recipe
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.curve import unit
from phantomfit_anatomy.organs import ORGAN_TABLE

SLIDING = Recipe("synthetic", "forwards", (20, 25), (2.0, 2.5), (0.6, 0.7), sliding=True)
SPOILT = SLIDING._replace(noise=True, thick=("source",), cut_off="rectum", short_rectum="target")


@pytest.fixture(scope="module")
def anatomy(tmp_path_factory):
    return read_anatomy("synthetic", tmp_path_factory.mktemp("no-cases"))


@pytest.fixture(scope="module")
def pairs(anatomy, tmp_path_factory):
    """Two pairs with the same motion."""
    folders = [tmp_path_factory.mktemp(name) / "pair" for name in ("clean", "spoilt")]
    for folder, recipe in zip(folders, (SLIDING, SPOILT), strict=True):
        write_pair(folder, anatomy, recipe, seed=3)
    return folders


def test_a_rising_uterus_slides_past_the_bladder_and_not_into_it(anatomy):
    rise = rigid(anatomy.os, np.zeros(3), np.array([0, 0, 8.0]))
    wall = anatomy.wall("bladder")
    wall = wall[anatomy.depths[UTERUS](wall) > -5]
    flows = [slip(anatomy.depths[UTERUS], rise), rise]
    moved = carry(flows, wall)
    assert np.abs(carry(flows, moved, back=True) - wall).max() < 0.05
    beside = carry([rise], moved, back=True)
    normals = unit(anatomy.depths[UTERUS].blurred(3).gradient()((wall + beside) / 2))
    along = 8 * (1 - normals[:, 2] ** 2)
    assert (wall - beside)[:, 2] == pytest.approx(0.6 * along, abs=0.2)
    assert anatomy.depths[UTERUS](beside).max() < 0


def test_the_seed_decides_the_motion_and_only_a_sliding_one_differs_between_organs(anatomy):
    def moved(seed, sliding):
        recipe = Recipe("synthetic", "forwards", (10, 12), (1, 1.2), sliding=sliding)
        motion, _ = draw_motion(anatomy, recipe, np.random.default_rng(seed))
        return np.array([carry(motion[organ], anatomy.os[None]) for organ in (UTERUS, "bladder")])

    first, other = moved(1, False), moved(2, True)
    assert np.array_equal(first, moved(1, False))
    assert np.linalg.norm(first[0] - other[0]) > 1
    assert np.array_equal(*first)
    assert not np.allclose(*other, atol=0.1)


def test_the_hollow_organs_fill_by_the_ratio_that_was_drawn(pairs):
    case = read_case(pairs[0] / "case.toml")
    drawn = json.loads((pairs[0] / "motion.json").read_text(encoding="utf-8"))
    for organ in ("bladder", "rectum"):
        ratio = case.target[organ].volume_cc / case.source[organ].volume_cc
        assert ratio == pytest.approx(drawn[f"{organ}_ratio"], rel=0.1)


@pytest.mark.parametrize(("which", "wall_mm", "inside"), [(0, 0.5, 0.93), (1, 1.2, 0.85)])
def test_the_landmarks_lie_on_the_masks_in_both_scans(pairs, which, wall_mm, inside):
    landmarks = np.loadtxt(pairs[which] / "landmarks.csv", delimiter=",", skiprows=1)
    for side, columns in (("target", slice(1, 4)), ("source", slice(4, 7))):
        for organ, mask in read_masks(pairs[which] / f"{side}.nii.gz").items():
            points = landmarks[landmarks[:, 0] == ORGAN_TABLE[organ].label, columns]
            assert len(points) == LANDMARKS
            if organ == UTERUS:
                assert mask.contains(points).mean() > inside
            else:
                assert np.abs(depth_in(mask)(points)).mean() < wall_mm


def test_a_spoilt_pair_has_thick_slices_and_loses_both_ends_of_the_rectum(pairs):
    def rectum(side):
        return (read_masks(pair / f"{side}.nii.gz")["rectum"] for pair in pairs)

    whole, cut = rectum("source")
    assert cut.grid.spacing[2] == 5
    assert cut.voxels[:, :, 0].any()
    assert cut.points()[:, 2].min() > whole.points()[:, 2].min() + 5
    whole, short = rectum("target")
    assert short.points()[:, 2].max() < whole.points()[:, 2].max() - 10


def test_the_visible_female_is_cut_down_to_a_uterus_and_a_cervix(shared):
    whole, uterus, cervix = (
        read_anatomy(part, shared / "cases").inside(UTERUS)[:, 2]
        for part in ("whole", "uterus", "cervix")
    )
    assert uterus.max() == whole.max()
    assert uterus.min() == cervix.min() > whole.min() + 50
    assert np.ptp(cervix) == pytest.approx(34, abs=4)
