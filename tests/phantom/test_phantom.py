from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation
from scipy.stats import qmc

from phantomfit_anatomy import curve
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.grid import Grid, Mask
from phantomfit_common.errors import InputError
from phantomfit_phantom import scoring
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.model.arrays import Equilibrium
from phantomfit_phantom.model.mechanics import build_model
from phantomfit_phantom.model.parameters import PARAMETERS, complete_parameters
from phantomfit_phantom.preparation.prepare import prepare
from phantomfit_phantom.simulation import simulate

PADDINGS = {"padding_1": 20, "padding_2": 28, "padding_3": 25, "padding_4": 10}
GOOD = {**PADDINGS, "bladder_filling": 205, "vagina_elasticity": 1, "room": 0.7}


def scores(case):
    result = simulate(prepare(case), GOOD)
    assert result.status == "completed", result.reason
    return np.array(list(result.dice.values()))


@pytest.fixture(scope="module")
def plain(coarse_case):
    return scores(coarse_case)


def with_source(case, change):
    return replace(
        case, source={organ: change(organ, m.cropped(25)) for organ, m in case.source.items()}
    )


def assert_meshes_match(case, phantom):
    assert len(phantom.tets) >= 6000
    assert tetrahedra.quality(phantom.nodes, phantom.tets).min() > 0.3
    for organ, mesh in scoring.organ_meshes(phantom, phantom.nodes).items():
        mask = case.source[organ]
        assert tetrahedra.volumes(*mesh).sum() / 1000 == pytest.approx(mask.volume_cc, rel=0.01)
        assert scoring.dice(*mesh, mask) > 0.98


def test_meshes_match_the_masks(whole_case, whole_phantom):
    assert_meshes_match(whole_case, whole_phantom)


def test_the_visible_female_is_meshed_and_fitted_by_the_thesiss_parameters(shared):
    case = replace(read_case(shared / "cases" / "visible-female"), model=2)
    phantom = prepare(case)
    assert_meshes_match(case, phantom)
    assert list(scoring.initial_dice(phantom).values()) == pytest.approx([0.40, 0.45], abs=0.005)
    paddings = {"padding_1": 8, "padding_2": 18, "padding_3": 28, "padding_4": 26}
    assert min(simulate(phantom, {"bladder_filling": 170, **paddings}).dice.values()) > 0.85


def test_a_stored_phantom_gives_the_same_result(whole_case, whole_phantom):
    again = Phantom.from_bytes(prepare(whole_case).to_bytes())
    assert np.array_equal(simulate(again, GOOD).nodes, simulate(whole_phantom, GOOD).nodes)


def test_dice_is_counted_on_the_targets_grid(whole_phantom):
    result = simulate(whole_phantom, GOOD)
    assert min(result.dice.values()) > 0.85
    for organ, mask in scoring.deformed_masks(whole_phantom, result.nodes).items():
        ours, theirs = mask.voxels, whole_phantom.target[organ].voxels
        assert result.dice[organ] == pytest.approx(
            2 * (ours & theirs).sum() / (ours.sum() + theirs.sum())
        )


@pytest.mark.parametrize("parameter", PARAMETERS, ids=lambda parameter: parameter.name)
def test_each_parameter_moves_a_score(whole_phantom, parameter):
    values = [parameter.low + share * (parameter.high - parameter.low) for share in (0.02, 0.95)]
    results = [simulate(whole_phantom, {**GOOD, parameter.name: value}) for value in values]
    objectives = [it.objectives for it in (*results, simulate(whole_phantom, GOOD))]
    assert np.ptp(objectives, axis=0).max() > 0.004


def test_completed_trials_are_sound_and_most_complete(whole_phantom):
    names, low, high = zip(*(parameter[:3] for parameter in PARAMETERS), strict=True)
    points = qmc.scale(qmc.LatinHypercube(10, rng=7).random(12), low, high)
    results = [simulate(whole_phantom, dict(zip(names, point, strict=True))) for point in points]
    completed = [result for result in results if result.status == "completed"]
    assert len(completed) >= 9
    for result in completed:
        assert tetrahedra.volumes(result.nodes, whole_phantom.tets).min() > 0
        first, second = (
            m.voxels for m in scoring.deformed_masks(whole_phantom, result.nodes).values()
        )
        assert (first & second).sum() < 0.02 * min(first.sum(), second.sum())


def test_a_kilonewton_on_the_softest_tissue_is_infeasible(whole_phantom):
    result = simulate(whole_phantom, {"vagina_elasticity": 0.001, "force_ap": 1})
    assert (result.status, result.objectives, result.nodes) == ("infeasible", (), None)
    assert "diverged" in result.reason or "inverted" in result.reason


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda model: model.nodes * [1, 1, -1], "inverted"),
        (lambda model: model.nodes * np.nan, "diverged"),
        (lambda model: model.ramp[-1].rest, "intersect"),
    ],
)
def test_any_engines_result_is_checked(whole_phantom, spoil, reason):
    result = simulate(
        whole_phantom, {"bladder_filling": 400}, lambda model: Equilibrium(spoil(model))
    )
    assert result.status == "infeasible"
    assert reason in result.reason


@pytest.mark.parametrize(("asked", "expected"), [(0, 10), (30, 31.6), (400, 400.1)])
def test_filling_sets_the_bladders_volume(whole_phantom, asked, expected):
    rest = build_model(whole_phantom, complete_parameters({"bladder_filling": asked})).ramp[-1].rest
    volume = tetrahedra.volumes(rest, whole_phantom.organ_tets("bladder")).sum()
    assert volume / 1000 == pytest.approx(expected, abs=0.1)


def test_scores_settle_as_the_mesh_is_refined(whole_case, plain):
    medium, fine = (scores(replace(whole_case, tets=tets)) for tets in (6500, 20_000))
    assert medium == pytest.approx(fine, abs=0.01)
    assert plain == pytest.approx(fine, abs=0.02)


@pytest.mark.parametrize("vector", [(0.3, 0.5, -0.4), (3.0, 0.2, 0.1)])
def test_a_case_that_lies_askew_scores_the_same(coarse_case, plain, vector):
    turn = Rotation.from_rotvec(vector).as_matrix()

    def turned(masks):
        return {
            organ: Mask(Grid(turn @ m.grid.origin, turn @ m.grid.axes, m.grid.shape), m.voxels)
            for organ, m in masks.items()
        }

    source, target = turned(coarse_case.source), turned(coarse_case.target)
    askew = replace(
        coarse_case, source=source, target=target, applicator=coarse_case.applicator @ turn.T
    )
    assert scores(askew) == pytest.approx(plain, abs=0.005)


def thick_slices(organ, mask):
    voxels = mask.voxels[:, :, ::5]
    return Mask(Grid(mask.grid.origin, mask.grid.axes * [1, 1, 5], voxels.shape), voxels)


def islands_and_holes(organ, mask):
    voxels = mask.voxels.copy()
    voxels[:6, :6, :6] = voxels[-1, -1, -1] = True
    voxels[ndimage.distance_transform_edt(mask.voxels) > 9] = False
    return Mask(mask.grid, voxels)


def skipped_slices(organ, mask):
    voxels = mask.voxels.copy()
    voxels[:, :, 50:53] = False
    return Mask(mask.grid, voxels)


@pytest.mark.parametrize("flaw", [thick_slices, islands_and_holes, skipped_slices])
def test_flawed_masks_score_about_the_same(coarse_case, plain, flaw):
    assert scores(with_source(coarse_case, flaw)) == pytest.approx(plain, abs=0.03)


def test_organs_that_touch_or_overlap_from_the_start(coarse_case):
    bladder, uterus = (mask.cropped(30) for mask in coarse_case.source.values())
    points = bladder.grid.to_world(np.argwhere(np.ones(bladder.grid.shape)))
    to_uterus = ndimage.map_coordinates(
        ndimage.distance_transform_edt(~uterus.voxels),
        uterus.grid.to_index(points).T,
        order=0,
        cval=99,
    ).reshape(bladder.grid.shape)
    bulge = ndimage.distance_transform_edt(~bladder.voxels) + to_uterus < 8
    assert (bulge & (to_uterus == 0)).sum() > 500
    source = {"bladder": Mask(bladder.grid, bladder.voxels | bulge), "vagina_uterus": uterus}
    assert scores(replace(coarse_case, source=source)).min() > 0.8


def test_a_uterus_with_no_vagina(coarse_case):
    def upper(masks):
        mask = masks["vagina_uterus"]
        heights = mask.grid.to_world(np.moveaxis(np.indices(mask.grid.shape), 0, -1))[..., 2]
        return {**masks, "vagina_uterus": Mask(mask.grid, mask.voxels & (heights > 8))}

    case = replace(coarse_case, source=upper(coarse_case.source), target=upper(coarse_case.target))
    assert scores(case).min() > 0.75


@pytest.mark.parametrize(
    "change",
    [
        lambda line: line[::-1],
        lambda line: np.vstack([curve.points_at(line, np.array([-80.0])), line]),
        lambda line: np.repeat(line[::3], 2, axis=0),
        lambda line: line[5:],
    ],
    ids=["reversed", "starts outside the body", "sparse, with repeats", "starts inside"],
)
def test_the_applicator_may_be_drawn_in_many_ways(coarse_case, plain, change):
    case = replace(coarse_case, applicator=change(coarse_case.applicator))
    assert scores(case) == pytest.approx(plain, abs=0.03)


def test_a_long_applicator_pushes_the_fundus_on(coarse_case):
    line = coarse_case.applicator
    tip = curve.points_at(line, np.array([curve.length(line) + 25]))
    phantom = prepare(replace(coarse_case, applicator=np.vstack([line, tip])))
    assert 2 < simulate(phantom, GOOD).nodes[:, 2].max() - tip[0, 2] < 12


def test_a_given_canal_is_used_or_refused(coarse_case, whole_phantom):
    given = whole_phantom.canal[-3:2:-1] + np.array([4.0, 0, 0])
    canal = prepare(replace(coarse_case, canal=given)).canal
    assert curve.nearest(canal, given)[1].max() < 1
    assert canal[0, 2] < canal[-1, 2]
    with pytest.raises(InputError, match="canal runs mostly outside"):
        prepare(replace(coarse_case, canal=given + 50))


def test_a_speck_of_an_organ_is_refused(coarse_case):
    speck = Mask(Grid(np.zeros(3), np.eye(3), (3, 3, 3)), np.ones((3, 3, 3), bool))
    with pytest.raises(InputError, match="bladder holds only"):
        prepare(replace(coarse_case, source={**coarse_case.source, "bladder": speck}))
