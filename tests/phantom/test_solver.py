from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from phantomfit_common.errors import Infeasible
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.model.arrays import Contact
from phantomfit_phantom.solver.cholesky import Cholesky
from phantomfit_phantom.solver.contact import Penalty
from phantomfit_phantom.solver.elasticity import Elements
from phantomfit_phantom.solver.newton import solve
from tests.phantom.bodies import block, model, reference_model

pytestmark = pytest.mark.quick

TURN = Rotation.from_rotvec([1.0, -2.0, 0.7]).as_matrix()


def distance_from_sofa(path):
    stored = np.load(path)
    return np.linalg.norm(solve(reference_model(stored)).nodes - stored["solution"], axis=1).max()


def test_cantilever_matches_sofa():
    assert distance_from_sofa(Path(__file__).parents[1] / "data" / "cantilever.npz") < 3.0


@pytest.mark.parametrize("organ", ["uterus", "bladder"])
def test_organs_match_sofa(shared, organ):
    assert distance_from_sofa(shared / "sofa-reference" / f"{organ}.npz") < 0.25


def test_patch_takes_up_a_large_uniform_deformation():
    nodes, tets = block((10, 10, 10), (4, 4, 4))
    held = np.unique(tetrahedra.surface(tets))
    free = np.setdiff1d(np.arange(len(nodes)), held)
    rng = np.random.default_rng(0)
    nodes[free] += rng.uniform(-0.5, 0.5, (len(free), 3))
    exact = nodes @ (TURN @ [[1.3, 0.2, 0], [0, 0.9, 0.1], [0, 0, 1.05]]).T
    guide = exact.copy()
    guide[free] += rng.uniform(-0.4, 0.4, (len(free), 3))
    rest = solve(model(nodes, tets, held, guide=guide), rest_mm=1e-7)
    assert np.abs(rest.nodes - exact).max() < 1e-6


def beam(cells, load, turn=None):
    turn = np.eye(3) if turn is None else turn
    nodes, tets = block((40, 8, 8), cells)
    shares = tetrahedra.lump(tetrahedra.volumes(nodes, tets), tets, len(nodes))
    forces = np.outer(shares / shares.sum(), [0, 0, -load])
    held = np.flatnonzero(nodes[:, 0] == 0)
    rest = solve(model(nodes @ turn.T, tets, held, forces=forces @ turn.T, stages=3), rest_mm=1e-6)
    return nodes, rest.nodes @ turn


def test_a_rigid_rotation_changes_nothing():
    nodes, plain = beam((10, 2, 2), 1.5)
    assert np.abs(plain - nodes).max() > 10
    assert np.abs(beam((10, 2, 2), 1.5, TURN)[1] - plain).max() < 1e-4


def test_refinement_converges_at_second_order_to_beam_theory():
    sags = []
    for k in (2, 4, 8):
        nodes, bent = beam((5 * k, k, k), 0.01)
        sags.append((nodes - bent)[nodes[:, 0] == 40, 2].mean())
    # Timoshenko's beam under an even load: bending, and shear.
    theory = 0.01 * (40**3 / (8 * 8**4 / 12) + 40 / (2 * 5 / 6 * 64 / 2.6))
    errors = theory - np.array(sags)
    assert (errors[:-1] / errors[1:] > 2).all()
    assert sags[2] + (sags[2] - sags[1]) / 3 == pytest.approx(theory, rel=0.05)


@pytest.mark.parametrize("mirror", [1, -1])
def test_energy_is_that_of_the_singular_values_even_inside_out(mirror):
    nodes, tets = block((1, 1, 1), (1, 1, 1))
    stretches = np.array([1.5, 0.9, 0.4 * mirror])
    elements = Elements(tets, np.full(6, 2.6), 0.3)  # μ = 1, λ = 1.5
    elements.set_rest(nodes)
    energy = elements.energy(nodes @ TURN * stretches, np.zeros_like(nodes))
    assert energy == pytest.approx(np.sum((stretches - 1) ** 2) + 0.75 * (stretches.sum() - 3) ** 2)
    assert elements.inverted() == (0 if mirror > 0 else 6)


def dense(diagonal, edges, blocks):
    matrix = np.zeros((len(diagonal), len(diagonal), 3, 3))
    matrix[np.diag_indices(len(diagonal))] = diagonal
    np.add.at(matrix, tuple(edges.T), blocks)
    np.add.at(matrix, tuple(edges.T[::-1]), blocks.transpose(0, 2, 1))
    return matrix.transpose(0, 2, 1, 3).reshape(3 * len(diagonal), -1)


def slopes(term, nodes, direction):
    """Central differences of a term's energy and gradient."""
    gradients = np.zeros((2, *nodes.shape))
    ahead = term.energy(nodes + 1e-6 * direction, gradients[0])
    behind = term.energy(nodes - 1e-6 * direction, gradients[1])
    return (ahead - behind) / 2e-6, (gradients[0] - gradients[1]) / 2e-6


def test_elastic_derivatives_match_differences_under_tension():
    nodes, tets = block((4, 4, 4), (2, 2, 2))
    rng = np.random.default_rng(1)
    elements = Elements(tets, rng.uniform(1, 2, len(tets)), 0.45)
    elements.set_rest(nodes)
    moved = 1.3 * nodes @ TURN + rng.normal(0, 0.05, nodes.shape)
    direction = rng.normal(size=nodes.shape)
    slope, curve = slopes(elements, moved, direction)
    gradient, diagonal = np.zeros_like(nodes), np.zeros((len(nodes), 3, 3))
    elements.energy(moved, gradient)
    blocks = elements.stiffness(diagonal)
    assert np.vdot(gradient, direction) == pytest.approx(slope, rel=1e-6)
    product = dense(diagonal, elements.edges, blocks) @ direction.ravel()
    assert product == pytest.approx(curve.ravel(), abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_cholesky_solves_any_pattern_and_refuses_an_indefinite_matrix(seed):
    rng = np.random.default_rng(seed)
    count = [5, 40, 150, 300][seed]
    points = rng.normal(size=(count, 3))
    edges = np.argwhere(np.triu(np.linalg.norm(points[:, None] - points, axis=2) < 0.7, 1))
    edges = np.concatenate([edges, edges[:9, ::-1], [[0, count - 1]]])
    blocks = rng.normal(size=(len(edges), 3, 3))
    diagonal = np.tile(60 * np.eye(3), (count, 1, 1))
    right = rng.normal(size=(count, 3))
    cholesky = Cholesky(points, edges)
    assert cholesky.factor(diagonal, blocks)
    assert dense(diagonal, edges, blocks) @ cholesky.solve(right).ravel() == pytest.approx(
        right.ravel()
    )
    diagonal[2] *= -1
    assert not cholesky.factor(diagonal, blocks)


def stacked_blocks(gap):
    lower, lower_tets = block((10, 10, 10), (4, 4, 4))
    upper, upper_tets = block((10, 10, 10), (3, 3, 3))
    nodes = np.concatenate([lower, upper + np.array([0, 0, 10 + gap])])
    bodies = lower_tets, upper_tets + len(lower)
    return nodes, np.concatenate(bodies), tuple(map(tetrahedra.surface, bodies)), len(lower)


def test_contact_force_is_the_gradient_of_its_energy():
    nodes, _, surfaces, split = stacked_blocks(-1.0)
    rng = np.random.default_rng(2)
    nodes += rng.normal(0, 0.3, nodes.shape)
    penalty = Penalty(Contact(surfaces, np.ones(len(nodes)), split), nodes)
    direction, gradient = rng.normal(size=nodes.shape), np.zeros_like(nodes)
    assert penalty.energy(nodes, gradient) > 1
    assert np.vdot(gradient, direction) == pytest.approx(
        slopes(penalty, nodes, direction)[0], rel=1e-5
    )
    assert gradient.sum(axis=0) == pytest.approx(0, abs=1e-9)


def test_a_soft_block_takes_up_the_push_of_a_stiff_one_without_friction():
    nodes, tets, surfaces, split = stacked_blocks(0.5)
    nodes[split:, :2] = 3 * nodes[split:, :2] - 10.3
    held = np.flatnonzero((nodes[:, 2] == 0) | (nodes[:, 2] > 20))
    guide = nodes.copy()
    guide[split:] += [3, 0, -1.5]
    young = np.where(tets[:, 0] < split, 1.0, 1000.0)
    contact = Contact(surfaces, np.full(len(nodes), 200.0), split)
    pressed = model(
        nodes, tets, held, guide=guide, stages=4, young=young, poisson=0, contact=contact
    )
    moved = (solve(pressed, rest_mm=1e-4).nodes - nodes)[:split]
    assert moved[:, 2] == pytest.approx(-nodes[:split, 2] / 10, abs=0.02)
    assert np.abs(moved[:, :2]).max() < 0.02


def test_an_absurd_load_is_infeasible():
    with pytest.raises(Infeasible, match=r"diverged|inverted"):
        beam((10, 2, 2), 1e5)
