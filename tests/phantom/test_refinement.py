import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.cohort.scoring import score_field
from phantomfit_anatomy.case.file import read_case
from phantomfit_common.errors import Infeasible
from phantomfit_phantom.exports.kinds import Deformation, write_export
from phantomfit_phantom.model.arrays import Equilibrium
from phantomfit_phantom.refinement.rounds import refine
from phantomfit_phantom.solver.newton import solve
from phantomfit_phantom.validation.verdict import judge_fit
from tests.phantom.pairs import (
    about,
    clinical,
    fitted,
    misaligned,
    onto_itself,
    two_organs,
    whole,
    with_moved,
)


@pytest.mark.parametrize("case", [clinical, whole])
def test_every_organ_is_drawn_onto_the_target_and_no_voxel_folds(case):
    phantom, trial, refined = fitted(case())
    for organ in phantom.organs:
        assert refined.dice[organ] > max(0.95, trial.dice[organ])
    field = Deformation(case(), phantom, refined.nodes).field
    jacobian = field.jacobian()
    for mask in phantom.target.values():
        assert jacobian[mask.on(field.grid).voxels].min() > 0


def test_a_known_motion_is_found_inside_the_organs_too():
    how = {"shift": (3, -4, 5), "degrees": (10, 4, -6)}
    case = onto_itself(clinical())
    back = np.linalg.inv(about(case.source["vagina_uterus"], **how))
    phantom, _, refined = fitted(misaligned(case, **how))
    true = Rotation.from_matrix(back[:3, :3]).apply(phantom.nodes) + back[:3, 3]
    assert np.linalg.norm(phantom.nodes - true, axis=1).mean() > 8
    assert np.linalg.norm(refined.nodes - true, axis=1).mean() < 0.5


def test_a_sigmoid_that_has_wandered_holds_no_other_organ_back():
    case = with_moved(clinical(), "sigmoid", shift=(0, 0, 10), degrees=(0, 0, 90))
    refined = fitted(case)[2]
    assert refined.status == "completed", refined.reason
    assert min(refined.dice[it] for it in ("bladder", "vagina_uterus", "rectum")) > 0.95


def test_a_round_without_equilibrium_is_tried_again():
    phantom, trial, _ = fitted(two_organs(clinical()))
    calls = []

    def stumbling(model):
        calls.append(model)
        if len(calls) == 1:
            raise Infeasible("no rest")
        return Equilibrium(-model.nodes) if len(calls) == 3 else solve(model)

    refined = refine(phantom, trial.nodes, stumbling)
    assert (refined.details["rounds"], len(calls)) == (4, 6)
    assert min(refined.dice.values()) > 0.95


def test_a_trial_is_never_passed_off_as_its_refinement():
    def hopeless(model):
        raise Infeasible("no rest")

    phantom, trial, _ = fitted(whole())
    refined = refine(phantom, trial.nodes, hopeless)
    assert (refined.status, refined.reason, refined.nodes) == ("infeasible", "no rest", None)


def test_real_contours_are_matched_by_the_exported_field(shared, tmp_path):
    pair = shared / "cases" / "cervix-oblique"
    case = read_case(pair)
    phantom, trial, refined = fitted(case)
    assert max(trial.objectives) < 0.1
    field = write_export(tmp_path, Deformation(case, phantom, refined.nodes), "field", "nrrd")
    score = score_field(pair, field)
    dice = np.array([organ.dice for organ in score.organs.values()])
    assert (dice >= [0.95, 0.95, 0.9, 0.9]).all()
    assert score.folded_anywhere == 0
    assert score.landmark_mm <= 1.5
    assert judge_fit(phantom, trial.nodes, refined=refined.nodes) == ("good", [])
