"""Registrations whose errors are known, measured against a known deformation."""

from pathlib import Path

import numpy as np
import pytest

from phantomfit_anatomy.field import Field
from phantomfit_anatomy.grid import move_points
from phantomfit_anatomy.maps import Linear
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.landmarks import read_landmarks
from phantomfit_anatomy.readers.registrations import Registration
from phantomfit_common.errors import InputError
from phantomfit_dose.distribution import read_dose
from phantomfit_operations.dose_errors import DoseErrors
from phantomfit_phantom.alternatives import Alternatives
from phantomfit_phantom.validation.assessment import Validation
from phantomfit_phantom.validation.tolerances import tolerances_with
from phantomfit_phantom.validation.truth import Truth
from tests.phantom.known import MOTION, RIGID, TO_SOURCE, known, tandem_plan

SHIFT = np.eye(4)
SHIFT[:3, 3] = [0, 3, 0]


@pytest.fixture(scope="module")
def truth():
    return Truth(known())


def registration(stored, **how):
    stored = Linear(stored) if isinstance(stored, np.ndarray) else stored
    return Registration(InputFile.at(Path(__file__)), stored, "a map", **how)


def test_the_true_field_scores_zero_and_passes(truth):
    found = Validation(truth).assess("true", registration(known().field))
    assert found.passed
    assert list(found.organs) == ["bladder", "vagina_uterus", "rectum", "sigmoid"]
    for own in found.organs.values():
        assert (own["max_mm"], own["dice"], own["hd95_mm"]) == (0, 1, 0)
        assert own["jacobian_median"] == pytest.approx(1 / np.linalg.det(MOTION), rel=1e-3)


@pytest.mark.parametrize(
    ("stored", "how"),
    [
        (SHIFT @ TO_SOURCE, {}),
        (SHIFT @ np.linalg.inv(TO_SOURCE), {"forward": True}),
        (SHIFT @ RIGID @ TO_SOURCE, {"aligned": True}),
        (SHIFT @ MOTION, {"forward": True, "aligned": True}),
    ],
)
def test_a_shift_of_3_mm_scores_3_mm_and_fails_in_every_convention(truth, stored, how):
    found = Validation(truth).assess("shifted", registration(stored, **how))
    for organ, own in found.organs.items():
        assert own["mean_mm"] == pytest.approx(3, abs=0.02)
        assert 0.7 < own["dice"] < 0.95
        assert 0.5 < own["mean_surface_distance_mm"] < 2.5
        assert own["jacobian_median"] == pytest.approx(own["true_jacobian_median"], rel=1e-3)
        assert "p95_mm" in found.failures[organ]
    assert not found.passed


def test_tolerances_can_be_changed_and_added(truth):
    limits = {"p95_mm": 3.5, "dice": 0.5, "mean_surface_distance_mm": 3, "mean_mm": 2.9}
    validation = Validation(truth, tolerances_with(limits))
    failures = validation.assess("", registration(SHIFT @ TO_SOURCE)).failures
    assert failures == {organ: ["mean_mm"] for organ in truth.organs}
    for limits, cause in (({"p95": 1}, "unknown tolerance"), ({"dice": 80}, "from 0 to 1")):
        with pytest.raises(InputError, match=cause):
            tolerances_with(limits)


def test_a_fold_or_a_missing_organ_fails(truth):
    field = known().field
    vectors = field.vectors.copy()
    voxel = np.rint(field.grid.to_index(truth.organs["bladder"].target.mean(axis=0))).astype(int)
    vectors[*voxel] += TO_SOURCE[:3, :3] @ (3 * field.grid.axes[:, 0])
    vectors[*np.rint(field.grid.to_index(truth.organs["sigmoid"].target)).astype(int).T] = np.nan
    found = Validation(truth).assess("", registration(Field(field.grid, vectors)))
    assert "folded_share" in found.failures["bladder"]
    assert found.organs["bladder"]["jacobian_min"] < 0
    assert found.maps.fold.value == found.organs["bladder"]["jacobian_min"]
    assert found.failures["sigmoid"] == ["covered_share"]
    assert "the field does not cover the sigmoid" in found.warnings


def test_inverse_consistency_is_the_gap_after_there_and_back(truth):
    back = registration(SHIFT @ np.linalg.inv(TO_SOURCE), forward=True)
    found = Validation(truth).assess("", registration(TO_SOURCE), back)
    assert [own["inverse_mean_mm"] for own in found.organs.values()] == pytest.approx([3] * 4)
    assert found.failures["bladder"] == ["inverse_mean_mm"]


@pytest.mark.parametrize(("side", "aligned"), [("target", False), ("source", True)])
def test_the_dose_error_is_that_of_the_landmarks(truth, tmp_path, side, aligned):
    dose = read_dose(InputFile.at(tandem_plan(tmp_path / "RP.dcm", side)))
    target = truth.organs["bladder"].target[::3] + 0.3
    source, wrong = move_points(target, TO_SOURCE), SHIFT @ TO_SOURCE
    if side == "target":
        direct = dose.at(move_points(source, np.linalg.inv(wrong))) - dose.at(target)
    else:
        direct = dose.at(move_points(target, wrong)) - dose.at(source)
    validation = Validation(
        truth, further=DoseErrors(truth, dose, side).figures, landmarks={"all": (target, source)}
    )
    found = validation.assess(
        "", registration(RIGID @ wrong if aligned else wrong, aligned=aligned)
    )
    assert found.landmarks["all"]["dose_mean_gy"] == pytest.approx(np.abs(direct).mean(), rel=1e-4)
    bladder = found.organs["bladder"]
    assert bladder["dose_mean_gy"] == pytest.approx(np.abs(direct).mean(), rel=0.06)
    assert np.sign(bladder["D2cc_error_gy"]) == np.sign(direct.mean())
    assert validation.truth_at_landmarks["all"]["mean_mm"] < 0.05


def test_the_truths_uncertainty_is_the_farthest_alternative():
    fit = known()
    others = {1: fit.nodes + np.array([1, 0, 0]), 2: fit.nodes + np.array([0, 0, -2])}
    spread = Validation(Truth(fit, Alternatives(fit.nodes, others, ""))).uncertainty
    assert [own["mean_mm"] for own in spread.values()] == pytest.approx([2] * 4, abs=0.15)
    assert Validation(Truth(fit, Alternatives(None, {}, ""))).uncertainty == {}


def test_landmarks_are_read_by_their_columns_and_grouped_by_organ(tmp_path):
    path = tmp_path / "landmarks.csv"
    heading = "Source X (mm);source_y;source_z;Label;target_x;target_y;target_z"
    path.write_text(
        f"Our points\n{heading}\n1,5;2;3;Bladder;4;5;6\n7;8;9;3,0;1;2;3\n0;0;0;;1;1;1\n"
    )
    found = read_landmarks(InputFile.at(path))
    assert [(group, len(it[0])) for group, it in found.items()] == [
        ("all", 3),
        ("bladder", 1),
        ("rectum", 1),
    ]
    assert np.array(found["bladder"]).tolist() == [[[4, 5, 6]], [[1.5, 2, 3]]]
    path.write_text("x,y,z\n1,2,3\n")
    with pytest.raises(InputError, match="needs the columns target_x"):
        read_landmarks(InputFile.at(path))


def test_a_landmark_may_be_labelled_with_a_number_sign_and_measured_in_centimetres(tmp_path):
    heading = "label,target_x,target_y,target_z,source_x,source_y,source_z"
    path = tmp_path / "landmarks.csv"
    path.write_text(f"{heading}\n#1,1 cm,2 mm,3,4,5,6\n# left out,1,2,3,4,5,6\n#2,0,0,0,0,0,0\n")
    found = read_landmarks(InputFile.at(path))
    assert list(found) == ["all"]
    assert found["all"][0].tolist() == [[10, 2, 3], [0, 0, 0]]
    path.write_text(f"{heading}\n#1,1°,2,3,4,5,6\n")
    with pytest.raises(InputError, match="wrong unit"):
        read_landmarks(InputFile.at(path))
