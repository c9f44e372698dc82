"""The scorer, on fields whose scores are known: two balls that move, on an oblique grid."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.cohort.images import centres, read_masks
from benchmarks.cohort.methods import Result, run_method
from benchmarks.cohort.scoring import OrganScore, Score, score_field
from benchmarks.cohort.table import tables
from phantomfit_anatomy.grid import Grid
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_anatomy.synthetic import write_clinical_case
from phantomfit_anatomy.writers.csv_text import csv_text
from phantomfit_anatomy.writers.images import write_image

AXES = Rotation.from_rotvec([0.3, -0.2, 2.0]).as_matrix() * [1.0, 1.2, 2.0]
GRID = Grid(-AXES @ [35, 30, 17], AXES, (70, 60, 34))
BALLS = {1: (-12, 0, 0), 2: (12, 0, 0)}
SHIFT = AXES @ [3, -2, 1]


@pytest.fixture
def pair(tmp_path):
    for side, shift in (("target", 0), ("source", SHIFT)):
        labels = sum(
            label * (np.linalg.norm(centres(GRID) - centre - shift, axis=-1) < 10)
            for label, centre in BALLS.items()
        )
        write_image(tmp_path / f"{side}.nii.gz", GRID, labels, np.uint8)
    rows = [[label, *centre, *(centre + SHIFT).tolist()] for label, centre in BALLS.items()]
    (tmp_path / "landmarks.csv").write_text(csv_text("lxyzxyz", rows), newline="")
    return tmp_path


def scored(pair, function, grid=GRID):
    write_image(pair / "field.nii.gz", grid, function(centres(grid)))
    return score_field(pair, pair / "field.nii.gz")


def test_the_true_field_is_perfect_and_its_opposite_twice_as_bad_as_none(pair):
    coarse = Grid(np.full(3, -40.0), 8 * np.eye(3), (11, 11, 11))
    true = scored(pair, lambda x: 0 * x + SHIFT, coarse)
    assert (true.dice, true.landmark_mm, true.folded) == pytest.approx((1, 0, 0), abs=1e-4)
    unmoved, opposite = score_field(pair, None), scored(pair, lambda x: 0 * x - SHIFT)
    distance = np.linalg.norm(SHIFT)
    assert unmoved.landmark_mm == pytest.approx(distance)
    assert unmoved.dice == pytest.approx(1 - 0.075 * distance + distance**3 / 16000, abs=0.02)
    assert opposite.landmark_mm == pytest.approx(2 * distance)


@pytest.mark.parametrize(("slope", "share"), [(-0.9, 0), (-1.1, 1)])
def test_folds_are_counted_in_the_organ_that_has_them(pair, slope, share):
    bladder, uterus = scored(pair, lambda x: np.maximum(x, 0) * [slope, 0, 0]).organs.values()
    assert bladder.folded == 0
    assert uterus.folded * GRID.voxel_mm3 == pytest.approx(share * 4 / 3 * np.pi * 1000, rel=0.02)


def test_a_field_that_misses_an_organ_or_holds_no_displacements_is_refused(pair):
    with pytest.raises(ValueError, match="does not cover"):
        scored(pair, np.zeros_like, Grid(np.zeros(3), np.eye(3), (30, 30, 30)))
    with pytest.raises(ValueError, match="not a field"):
        scored(pair, lambda x: x[..., 0])


def test_a_failed_fit_counts_as_the_worst_in_the_medians(pair, tmp_path):
    failed = run_method("phantomfit", pair, tmp_path / "fits")
    assert failed.score is None
    assert "case.toml" in failed.note
    fair, good = (Result(Score({"bladder": OrganScore(d, mm, 2)})) for d, mm in ((0.8, 3), (1, 1)))
    results = {"a": {"m": failed}, "b": {"m": fair}, "c": {"m": good}}
    text = tables(results, {name: ["bladder"] for name in results})
    assert "| **Median** | 0.800, 3.00, 4 |" in text
    assert "| Bladder (3) | 0.800, 3.00, 4 |" in text


def test_a_fit_is_scored_by_its_refined_field(tmp_path):
    pair = write_clinical_case(tmp_path / "pair", tets=800).parent
    source, target = (read_masks(pair / f"{side}.nii.gz") for side in ("source", "target"))
    rows = [
        [ORGAN_TABLE[o].label, *np.ravel([m[o].points().mean(axis=0) for m in (target, source)])]
        for o in target
    ]
    (pair / "landmarks.csv").write_text(csv_text("lxyzxyz", rows), newline="")
    before = score_field(pair, None)
    fit = run_method("phantomfit", pair, tmp_path / "fits", ["--budget", "4", "--workers", "1"])
    assert fit.note in ("good", "doubtful", "poor")
    assert fit.score.dice > before.dice + 0.1
    assert fit.score.landmark_mm < before.landmark_mm / 2
