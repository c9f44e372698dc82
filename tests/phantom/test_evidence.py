"""A refinement weighs outlines and pairs of points, and knows how sure it is."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Mask
from phantomfit_anatomy.point_pairs import PointPairs
from phantomfit_common.errors import InputError
from phantomfit_phantom.evidence import Evidence, tandem_pairs
from phantomfit_phantom.exports.kinds import Deformation
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.refinement.estimate import Estimate, Rival
from phantomfit_phantom.refinement.rounds import refine
from phantomfit_phantom.simulation import simulate
from phantomfit_phantom.uncertainty.posterior import SCALES, Posterior, radius_mm
from phantomfit_phantom.validation.weighed import Weighed
from tests.phantom.known import known, shifted_posterior
from tests.phantom.pairs import clinical, fitted, onto_itself, two_organs, verdict_on, weighed


@cache
def still():
    """Two organs that have not moved, so that the true field is zero."""
    return onto_itself(two_organs(clinical()))


def with_evidence(case, **more):
    """Refine the case's first guess again, with further evidence and on the same mesh."""
    phantom, trial, _ = fitted(case)
    case = replace(case, **more)
    phantom = phantom.with_pelvis(replace(phantom.pelvis, evidence=Evidence.of(case)))
    refined = refine(Phantom.from_bytes(phantom.to_bytes()), trial.nodes)
    fit = Deformation(case, phantom, refined.nodes, Posterior.from_arrays(refined.arrays))
    return Weighed(fit, refined.details)


def complaints(judged):
    return " ".join(text for level, text in judged.findings() if level != "good")


def motion_mm(fit, points):
    return np.linalg.norm(fit.field.map(points) - points, axis=1)


def middle(organ):
    return still().target[organ].points().mean(axis=0)


def test_ends_and_loops_that_only_one_scan_has_are_named_and_pull_on_nothing():
    case = onto_itself(clinical())
    rectum, sigmoid = case.target["rectum"], case.target["sigmoid"]
    points = rectum.grid.to_world(np.moveaxis(np.indices(rectum.grid.shape), 0, -1))
    shorter = Mask(rectum.grid, rectum.voxels & (points[..., 2] < rectum.points()[:, 2].max() - 20))
    beside = sigmoid.points().mean(axis=0) + np.array([0, -38, 4])
    loop = Mask(sigmoid.grid, np.linalg.norm(points - beside, axis=-1) < 12)
    case = replace(
        case,
        source={**case.source, "rectum": shorter},
        target={**case.target, "sigmoid": Mask(sigmoid.grid, sigmoid.voxels | loop.voxels)},
    )
    fit, notes = weighed(case).fit, " ".join(weighed(case).notes())
    for mask in (rectum, sigmoid):
        assert motion_mm(fit, mask.points()).mean() < 1
        assert motion_mm(fit, mask.points()).max() < 3
    assert "The rectum's ends differ: the target's reaches" in notes
    assert "A part of the target's sigmoid has no counterpart" in notes
    in_loop, elsewhere = (
        np.median(fit.uncertainty.radius_mm(it.points())) for it in (loop, sigmoid)
    )
    assert in_loop > 3 * elsewhere
    assert verdict_on(case) == ("good", [])


@cache
def turned():
    """Landmarks say that the round bladder has turned in itself, and that tissue has moved."""
    rng, centre = np.random.default_rng(0), middle("bladder")
    points = rng.permutation(still().target["bladder"].points())[:200]
    beside = middle("vagina_uterus") + np.array([[42.0, 0, 0]])
    target = np.vstack([beside, points])
    source = np.vstack(
        [beside + np.array([0, 0, 2]), points + 0.12 * np.cross([0, 1, 0], points - centre)]
    )
    source[1] += [0, 12, 0]
    pairs = PointPairs.of("landmarks", target[:22], source[:22], np.eye(3) / 0.5**2)
    return with_evidence(still(), pairs=pairs), target, source


def test_landmarks_show_motion_that_outlines_cannot_and_lower_the_radius():
    (judged, target, source), alone = turned(), weighed(still()).fit
    before, after = (
        np.linalg.norm(it.field.map(target) - source, axis=1) for it in (alone, judged.fit)
    )
    assert after[22:].mean() < 0.5 * before[22:].mean()
    assert after[0] < 0.5 < 1.5 < before[0]
    radii = [it.uncertainty.radius_mm(target[22:]).mean() for it in (alone, judged.fit)]
    assert radii[1] < radii[0]
    assert np.linalg.norm(judged.fit.reverse_field.map(source[:1]) - target[:1]) < 0.6


def test_a_wrong_landmark_is_outvoted_and_named():
    judged, target, _ = turned()
    assert "has used 22 landmark(s)." in " ".join(judged.notes())
    assert "1 of the 22 landmarks disagree" in complaints(judged)
    assert "LPS {}, {}, {} mm".format(*np.rint(target[1]).astype(int)) in complaints(judged)


@cache
def drawn_wrongly():
    """Nothing has moved, but the source's HR-CTV is drawn 5 mm too far back."""
    shift = np.eye(4)
    shift[1, 3] = 5
    organ = still().source["vagina_uterus"].moved(shift)
    return replace(still(), source={**still().source, "vagina_uterus": organ})


def test_images_overrule_outlines_and_the_verdict_says_that_they_disagree():
    case, rng = drawn_wrongly(), np.random.default_rng(0)
    points = middle("vagina_uterus") + rng.uniform(-45, 45, (1200, 3))
    judged = with_evidence(case, pairs=PointPairs.of("images", points, points, np.eye(3)))
    inside = case.target["vagina_uterus"].points()
    assert motion_mm(weighed(case).fit, inside).mean() > 3.5
    assert motion_mm(judged.fit, inside).mean() < 0.7
    assert "The HR-CTV's contours disagree with the scans" in complaints(judged)
    assert "bladder's contours" not in complaints(judged)


def test_outlines_that_are_said_to_be_poor_are_followed_less_and_widen_the_radius():
    case = drawn_wrongly()
    usual, poor = weighed(case).fit, with_evidence(case, contour_sd_mm=5.0).fit
    inside = case.target["vagina_uterus"].points()
    assert motion_mm(poor, inside).mean() < motion_mm(usual, inside).mean() - 0.5
    held = [
        np.mean(motion_mm(it, inside) < it.uncertainty.radius_mm(inside)) for it in (usual, poor)
    ]
    assert held[0] < 0.2 < 0.9 < held[1]


def test_an_organ_whose_outlines_prove_rough_is_judged_by_that_and_not_by_its_dice():
    errors = {"bladder": {"rms_mm": 3.0, "position": [0, 0, 0]}}
    fit = weighed(still()).fit
    judged = Weighed(fit, {"unmatched": [], "outline_errors": errors})
    assert judged.not_meant_to_meet == {"bladder"}
    assert "bladder's contours differ in a way that no plausible motion" in complaints(judged)


def test_thick_slices_count_as_a_larger_error_across_them():
    case = still()
    thick = {
        organ: Mask(replace(it.grid, axes=np.diag([1.0, 1, 6])), it.voxels)
        for organ, it in case.source.items()
    }
    x, _, z = np.diag(
        Evidence.of(replace(case, source=thick)).rounding - Evidence.of(case).rounding / 2
    )
    assert (x, z) == pytest.approx((1 / 12, 3))


def test_two_tandems_are_paired_across_themselves_only():
    case = still()
    deeper = curve.points_at(case.applicator, np.arange(4.0, curve.length(case.applicator) + 4))
    pairs = tandem_pairs(replace(case, canal=deeper[::-1] + np.array([2, 0, 0])))
    assert len(pairs) >= 3
    assert pairs.squared_scores(pairs.source - pairs.target) == pytest.approx(4, abs=0.6)
    along = curve.unit(pairs.target[-1] - pairs.target[0])
    assert pairs.squared_scores(np.tile(along, (len(pairs), 1))).max() < 0.1
    assert len(tandem_pairs(case)) == 0


def test_an_equally_good_trial_with_other_mechanics_widens_the_error():
    phantom, trial, refined = fitted(two_organs(clinical()))
    parameters = {**phantom.start, "vagina_elasticity": 0.2, "roll": phantom.start["roll"] + 8}
    estimate, rival = Estimate(phantom, {}, trial.nodes), simulate(phantom, parameters).nodes
    rivals = [], [Rival({}, trial.nodes)], [Rival(parameters, rival)]
    alone, same, other = (
        np.einsum("nii->", estimate.sources(refined.nodes, it).covariance(SCALES)) for it in rivals
    )
    # The same trial differs a little too, because its correction takes further steps.
    assert alone < same < other
    assert same < 1.02 * alone


@pytest.mark.parametrize("variances", [(1, 1, 1), (4, 4, 0.1), (9, 0.2, 0.2)])
def test_the_radius_holds_95_percent_of_a_gaussian(variances):
    errors = np.random.default_rng(0).normal(size=(100_000, 3)) * np.sqrt(variances)
    radius = radius_mm(np.diag(variances)[None])[0]
    assert np.mean(np.linalg.norm(errors, axis=1) < radius) == pytest.approx(0.95, abs=0.005)


def test_sampled_errors_agree_with_the_map_and_do_not_depend_on_the_other_points():
    uncertainty = weighed(clinical()).fit.uncertainty
    points = middle("vagina_uterus") + np.random.default_rng(0).uniform(-70, 70, (600, 3))
    errors = uncertainty.errors(points, 400, 1)
    held = np.linalg.norm(errors, axis=2) < uncertainty.radius_mm(points)
    assert held.mean() == pytest.approx(0.95, abs=0.025)
    assert uncertainty.errors(points[:5], 400, 1) == pytest.approx(errors[:, :5], abs=1e-3)


def test_errors_are_turned_into_the_sources_own_frame():
    fit, modes = known(), np.zeros((len(known().nodes), 3, 1))
    modes[:, 0] = 5
    posterior = replace(shifted_posterior(1.0), modes=modes)
    uncertainty = Deformation(fit.case, fit.phantom, fit.nodes, posterior).uncertainty
    inside = fit.case.target["bladder"].points().mean(axis=0, keepdims=True)
    (error,) = uncertainty.own_errors(inside, 1, 0)[0]
    assert abs(fit.case.transform[:3, :3] @ curve.unit(error)) == pytest.approx([1, 0, 0], abs=0.01)


def test_the_verdict_names_an_uncertain_organ_and_a_fold_in_the_exported_field():
    fit = known()
    posterior = shifted_posterior(1.0)
    posterior.modes[fit.phantom.organ_nodes("rectum")] *= 5
    fit = Deformation(fit.case, fit.phantom, fit.nodes, posterior)
    i, j, k = np.rint(fit.field.grid.to_index(fit.organ_places["bladder"].mean(axis=0))).astype(int)
    fit.field.vectors[i, j - 4 : j + 4, k - 4 : k + 4] += 3 * fit.field.grid.axes[:, 0]
    judged = Weighed(fit, {"unmatched": [], "outline_errors": {}})
    found = [(level, text) for level, text in judged.findings() if level != "good"]
    assert [level for level, _ in found] == ["poor", "doubtful"]
    assert found[0][1].startswith("The rectum's motion is uncertain by 1")
    assert "The exported field folds in" in found[1][1]
    assert "near the bladder's" in found[1][1]
    assert "would help most at the rectum's" in list(judged.notes())[-1]


def test_a_trial_has_no_uncertainty_and_says_how_to_get_one():
    assert "uncertainty" not in known().kinds
    with pytest.raises(InputError, match="refine the trial"):
        known().require_uncertainty()
