"""The third model: organs in tissue, which bones and skin hold."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from phantomfit_anatomy.field import Field
from phantomfit_anatomy.grid import Grid, Mask, move_points
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.registrations import Hints, read_registration
from phantomfit_anatomy.writers.images import write_image
from phantomfit_phantom.exports.displacement import _unfold
from phantomfit_phantom.exports.kinds import Deformation
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.meshing.lattice import graded_lattice
from phantomfit_phantom.model.mechanics import build_model
from phantomfit_phantom.model.parameters import ALL_PARAMETERS
from phantomfit_phantom.model.placement import idle_parameters
from phantomfit_phantom.pairs.making import make_pair
from phantomfit_phantom.pelvis.wall import find_wall
from phantomfit_phantom.preparation.prepare import prepare, upgraded
from phantomfit_phantom.refinement.rounds import refine
from phantomfit_phantom.simulation import simulate
from phantomfit_phantom.solver.newton import solve
from phantomfit_phantom.solver.potential import Potential
from phantomfit_phantom.validation.comparison import errors_around
from phantomfit_phantom.validation.truth import Truth
from tests.phantom.pairs import about, clinical, fitted

GRID = Grid(np.array([-100.0, -110, -80]), 2 * np.eye(3), (101, 101, 91))
X, Y, Z = np.moveaxis(GRID.to_world(np.moveaxis(np.indices(GRID.shape), 0, -1)), -1, 0)
# Two side walls and a sacrum that lie 10 to 15 mm from the organs.
BONES = Mask(
    GRID,
    (np.hypot(np.hypot((np.abs(X) - 64) / 7, (Y + 20) / 45), Z / 40) < 1)
    | (np.hypot(np.hypot(X / 30, (Y - 76) / 7), (Z - 10) / 45) < 1),
)
BODY = Mask(GRID, (np.hypot(X / 96, (Y + 5) / 96) < 1) & (np.abs(Z) < 30))
ANGLES = np.linspace(0, 2 * np.pi, 40)
RING = np.column_stack([13 * np.cos(ANGLES), 13 * np.sin(ANGLES), np.full(40, -8.0)])


@cache
def bony():
    both = dict.fromkeys(("source", "target"), BONES)
    return replace(clinical(), bones=both, body={"target": BODY}, ring=RING)


@cache
def refined():
    phantom, _, result = fitted(bony())
    return Deformation(bony(), phantom, result.nodes)


def shift_of(phantom, organ, nodes):
    own = phantom.organ_nodes(organ)
    return np.average((nodes - phantom.nodes)[own], 0, phantom.node_volumes[own])


def test_a_graded_lattice_fills_its_box_without_gaps_and_holds_linear_fields():
    lattice = graded_lattice(
        np.zeros(3), np.array([80.0, 40, 80]), 5, lambda x: np.linalg.norm(x - 30, axis=1) / 2.5
    )
    assert lattice.volumes.sum() == pytest.approx(80 * 40 * 80)
    assert lattice.volumes.min() == pytest.approx(5**3 / 6)
    assert lattice.volumes.max() >= 16 * lattice.volumes.min()
    # A node in the middle of a neighbour's edge would leave faces open inside the box.
    outer = tetrahedra.areas(lattice.nodes, tetrahedra.surface(lattice.tets)).sum()
    assert outer == pytest.approx(2 * (80 * 40 + 80 * 80 + 40 * 80))
    points = np.random.default_rng(0).uniform(0, [80, 40, 80], (500, 3))
    assert lattice.interpolation(points) @ lattice.nodes == pytest.approx(points)


def test_small_forces_move_the_nodes_as_the_solver_finds():
    phantom = fitted(clinical())[0]
    model = replace(build_model(phantom, phantom.start), contact=None)
    start, forces = model.nodes, np.zeros_like(model.nodes)
    forces[phantom.organ_nodes("rectum")] = [0.002, -0.004, 0.001]
    load = model.ramp[0]
    load = replace(load, rest=start, guide=start, spring_targets=start[model.spring_nodes])
    potential = Potential(model)
    potential.set_load(load)
    potential(potential.inward(start))
    linear = potential.responses(np.dstack([forces, -2 * forces]))
    moved = solve(replace(model, ramp=(replace(load, forces=forces),)), 1e-6).nodes - start
    assert np.abs(moved).max() > 0.02
    assert np.abs(linear - np.dstack([moved, -2 * moved])).max() < 0.02 * np.abs(moved).max()


def test_the_tissue_passes_a_push_on_to_an_organ_that_is_not_touched():
    phantom, trial, _ = fitted(clinical())
    pushed = simulate(phantom, {**phantom.start, "depth": phantom.start["depth"] - 8})
    cervix, rectum = (
        shift_of(phantom, it, pushed.nodes) - shift_of(phantom, it, trial.nodes)
        for it in ("vagina_uterus", "rectum")
    )
    assert -8 < cervix[2] < -6
    assert -4 < rectum[2] < -0.5


def test_a_sliding_organ_drags_its_neighbours_less():
    phantom = fitted(clinical())[0]

    def dragged(sliding):
        given = {**phantom.start, "vagina_sliding": sliding}
        a, b = (simulate(phantom, given | {"roll": it}).nodes for it in (-8, 8))
        return np.linalg.norm((a - b)[phantom.organ_nodes("bladder")], axis=1).mean()

    assert dragged(1) < 0.8 * dragged(0)


@pytest.mark.parametrize("cc", [90, 220])
def test_the_pressure_gives_the_bladder_about_its_filling(cc):
    phantom = fitted(clinical())[0]
    nodes = simulate(phantom, {**phantom.start, "bladder_filling": cc}).nodes
    volume = tetrahedra.volumes(nodes, phantom.organ_tets("bladder")).sum() / 1000
    assert volume == pytest.approx(cc, rel=0.12)


def test_packing_and_the_ring_part_the_bladder_from_the_rectum_below_an_hr_ctv():
    phantom = fitted(bony())[0]
    empty = {**phantom.start, **{f"padding_{n}": 0 for n in range(1, 5)}, "ring_room": 0}

    def apart(changes):
        nodes = simulate(phantom, empty | changes).nodes
        return (shift_of(phantom, "rectum", nodes) - shift_of(phantom, "bladder", nodes))[1]

    assert apart({"padding_3": 30, "padding_4": 30}) > apart({}) + 0.5
    assert apart({"ring_room": 1}) > apart({}) + 0.2


def test_every_parameter_that_is_not_called_idle_changes_the_model():
    phantom = fitted(bony())[0]

    def numbers(changes):
        model = build_model(phantom, {**phantom.start, **changes})
        load = model.ramp[-1]
        arrays = model.young, model.ties.directions, load.rest, load.forces, load.spring_targets
        return np.concatenate([it.ravel() for it in arrays])

    start = numbers({})
    for name, low, high, *_ in ALL_PARAMETERS:
        if name not in idle_parameters(phantom):
            value = phantom.start[name]
            other = value + 0.02 * (high - low) * (1 if value < (low + high) / 2 else -1)
            assert np.abs(numbers({name: other}) - start).max() > 1e-4, name


def test_bones_and_skin_stay_still_and_nothing_folds():
    field = refined().field
    outside = Mask(GRID, ~BODY.voxels & (np.abs(Z) < 60) & (np.hypot(X / 96, (Y + 5) / 96) > 1))
    for mask in (BONES, outside):
        points = mask.points()[field.covers(mask.points())]
        assert len(points) > 1000
        assert np.linalg.norm(field.map(points) - points, axis=1).mean() < 0.05
    assert field.jacobian().min() > 0
    tissue = Truth(refined()).surroundings["tissue"]
    assert np.linalg.norm(tissue.source - tissue.target, axis=1).mean() > 2
    back = refined().reverse_field.map(tissue.source)
    assert np.linalg.norm(back - tissue.target, axis=1).mean() < 0.4


def test_bones_that_the_alignment_leaves_apart_move_as_one_rigid_body():
    matrix = about(BONES, shift=(2, -3, 4), degrees=(3, 0, -2))
    case = replace(bony(), bones={"source": BONES, "target": BONES.moved(matrix)}, body={})
    phantom, _, result = fitted(case)
    assert "move by that as one rigid body" in phantom.pelvis.wall.description
    fit, source = Deformation(case, phantom, result.nodes), BONES.points()
    target = move_points(source, matrix)
    seen = fit.field.covers(target) & fit.reverse_field.covers(source)
    assert np.linalg.norm(fit.field.map(target) - source, axis=1)[seen].mean() < 0.3
    assert np.linalg.norm(fit.reverse_field.map(source) - target, axis=1)[seen].mean() < 0.3
    assert min(result.dice.values()) > 0.9


def test_without_bones_the_wall_is_assumed_and_a_contour_of_bone_cannot_hold_an_organ():
    assert "names no bones" in find_wall(clinical()).description
    bladder = clinical().source["bladder"]
    wall = find_wall(replace(clinical(), bones={"source": bladder}))
    assert wall.free.contains(bladder.points()).all()


def test_a_trial_that_explains_the_surfaces_keeps_its_motion():
    phantom, trial, _ = fitted(clinical())
    case = replace(clinical(), target=Deformation(clinical(), phantom, trial.nodes).masks)
    result = refine(replace(phantom, target=case.target), trial.nodes, parameters=phantom.start)
    assert result.details["trial_factor"] > 0.85
    assert np.linalg.norm(result.nodes - trial.nodes, axis=1).mean() < 0.5


def test_the_trials_stiffnesses_decide_its_refinement():
    phantom, trial, usual = fitted(clinical())
    other = refine(phantom, trial.nodes, parameters={"bladder_elasticity": 11, "vagina_sliding": 1})
    assert np.linalg.norm(other.nodes - usual.nodes, axis=1).max() > 0.1


def test_a_phantom_of_the_second_model_is_upgraded_and_still_serves_its_studies():
    case = replace(clinical(), tets=600)
    second = prepare(replace(case, model=2))
    third = Phantom.from_bytes(upgraded(second, case).to_bytes())
    assert (second.model, third.model, prepare(replace(case, model=1)).model) == (2, 3, 1)
    before, after = (simulate(it, it.start).nodes for it in (second, third.in_model(2)))
    assert np.array_equal(before, after)
    assert min(list(simulate(third, third.start).dice.values())[:2]) > 0.85


def test_compare_scores_the_tissue_and_the_bones(tmp_path):
    field = refined().field
    write_image(tmp_path / "off.nrrd", field.grid, field.vectors + np.float32([0, 3, 4]))
    registration = read_registration(InputFile.at(tmp_path / "off.nrrd"), Hints())
    errors = errors_around(Truth(refined()), registration)
    assert [errors[it]["mean_mm"] for it in errors] == pytest.approx([5, 5], abs=1e-3)
    assert errors["bones"]["rigid_mean_mm"] < 0.05 < errors["tissue"]["rigid_mean_mm"]


def test_a_synthetic_scan_goes_on_beyond_the_contours_and_its_bones_are_rigid():
    phantom, _, result = fitted(clinical())
    pair = make_pair(Deformation(clinical(), phantom, result.nodes), applicator=True)
    bright = Mask(pair.moving.grid, ndimage.binary_erosion(pair.moving.values > 150, iterations=2))
    bone = bright.points()[pair.field.covers(bright.points())]
    bone = bone[~phantom.pelvis.wall.free.contains(bone) | (np.abs(bone[:, 0]) > 60)]
    assert len(bone) > 100
    assert np.abs(pair.field.map(bone) - bone).mean() < 0.02
    # Beside the tandem, the uterus goes on above the HR-CTV. Fat would be at -95.
    above = np.array([[9.0, -10, 44], [-7, -10, 44], [9, -14, 50]])
    assert not pair.fixed_masks["vagina_uterus"].contains(above).any()
    assert (np.abs(pair.fixed.at(above) - 58) < 45).all()
    # The ring lies below it, and the packing below that.
    assert pair.fixed.at(np.array([[13.0, 0, -6], [-13, 0, -6]])).min() > 100
    assert pair.fixed.at(np.array([[8.0, -5, -30]])) < -150


def test_other_bones_in_the_two_scans_are_no_motion():
    walls, sacrum = (Mask(GRID, BONES.voxels & it) for it in (Y < 50, Y > 50))
    for source, target in ((walls, sacrum), (BONES, walls), (sacrum, BONES)):
        case = replace(clinical(), bones={"source": source, "target": target})
        assert np.array_equal(find_wall(case).motion, np.eye(4))


def test_unfolding_a_collapsed_field_moves_no_voxel_far():
    grid = Grid(np.zeros(3), np.eye(3), (12, 12, 12))
    points = grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1))
    vectors = np.zeros_like(points)
    vectors[4:8, 4:8, 4:8] = 0.9999 * (5.5 - points[4:8, 4:8, 4:8])
    field = Field(grid, vectors.astype(np.float32))
    _unfold(field, np.zeros(grid.shape, bool), np.ones(grid.shape, bool))
    assert np.abs(field.vectors).max() < 3
    assert field.jacobian().min() > 0
