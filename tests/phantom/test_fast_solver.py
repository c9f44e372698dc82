"""The solver's short cuts and threads change no answer."""

from dataclasses import replace

import numpy as np
import pytest

from phantomfit_common.cores import threads
from phantomfit_common.errors import Infeasible
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.model.arrays import Contact
from phantomfit_phantom.model.mechanics import build_model
from phantomfit_phantom.preparation.prepare import prepare
from phantomfit_phantom.refinement.rounds import refine
from phantomfit_phantom.simulation import simulate
from phantomfit_phantom.solver import newton
from phantomfit_phantom.solver.multigrid import stiffness
from phantomfit_phantom.solver.potential import Potential
from tests.phantom.bodies import block, model
from tests.phantom.test_phantom import GOOD
from tests.studies.fits import clinical


def stacked(cells, overlap_mm, push_mm=0.0, stages=1):
    """Two cubes of 20 mm, held at their far faces. The upper one is pushed down."""
    lower, tets = block((20, 20, 20), (cells,) * 3)
    upper = lower * [0.8, 0.8, 1] + [1.313, 2.147, 20 - overlap_mm]
    nodes, count = np.vstack([lower, upper]), len(lower)
    surfaces = tetrahedra.surface(tets), tetrahedra.surface(tets) + count
    held = np.flatnonzero(np.r_[lower[:, 2] == 0, lower[:, 2] == 20])
    guide = np.vstack([lower, upper - [0, 0, push_mm]])
    contact = Contact(surfaces, np.full(len(nodes), (20 / cells) ** 2), count)
    tets = np.vstack([tets, tets + count])
    return model(nodes, tets, held, guide=guide, stages=stages, poisson=0.45, contact=contact)


def test_the_multigrid_inverts_the_hessian_in_iterations_that_hardly_grow_with_the_mesh():
    iterations = []
    for cells in (6, 20):  # 37 times the elements
        body = stacked(cells, overlap_mm=0.001)
        potential = Potential(body)
        potential.set_load(body.ramp[0])
        nodes, move = potential.inward(body.nodes), np.sin(body.nodes / 5 + [0, 1, 2])
        move[body.held] = 0
        move = potential.inward(move)
        change = (potential(nodes + 1e-6 * move)[1] - potential(nodes - 1e-6 * move)[1]) / 2e-6
        potential(nodes)
        assert potential.contact.touches().weights.shape[0] > cells**2
        found, count = potential.factor().solve(change, 1e-4)
        assert np.abs(found - move).max() < 0.01
        iterations.append(count)
    assert iterations[1] <= 1.5 * iterations[0] < 40


def test_stages_are_left_out_only_while_the_bodies_stay_clear():
    # A harder push would snag the cubes' edges on each other, in one of many ways.
    clear, deep = (newton.solve(stacked(4, -5, push, stages=6)) for push in (5.5, 8))
    assert clear.details["stages"] == 1 < deep.details["stages"] < 6
    careful = newton.solve(stacked(4, -5, 8, stages=6), careful=True)
    assert careful.details["stages"] == 6
    assert np.abs(deep.nodes - careful.nodes).max() < 0.05


def test_a_climb_that_goes_wrong_is_repeated_with_care(whole_phantom, monkeypatch):
    body, climb = build_model(whole_phantom, GOOD), newton._Descent.climb

    def hasty_fails(descent, rest_mm, *, careful):
        nodes = climb(descent, rest_mm, careful=careful)
        if not careful:
            raise Infeasible("elements inverted")
        return nodes

    monkeypatch.setattr(newton._Descent, "climb", hasty_fails)
    assert np.array_equal(newton.solve(body).nodes, newton.solve(body, careful=True).nodes)


@pytest.mark.parametrize("count", [2, 3])
def test_threads_change_no_bit(whole_phantom, monkeypatch, count):
    monkeypatch.setattr(stiffness, "_NODES_A_THREAD", 100)
    case, small = clinical()
    trial = simulate(small, small.layout.start)
    alone = simulate(whole_phantom, GOOD), trial, refine(small, trial.nodes)
    with threads(count):
        body = Potential(build_model(whole_phantom, GOOD))
        assert body.elements._owners.threads == count
        again = prepare(case)
        shared = simulate(whole_phantom, GOOD), simulate(again, again.layout.start)
        shared += (refine(again, trial.nodes),)
    for first, second in zip(alone, shared, strict=True):
        assert np.array_equal(first.nodes, second.nodes)
        assert (first.dice, first.details) == (second.dice, second.details)


def test_a_result_does_not_depend_on_what_ran_before(whole_phantom):
    small = clinical()[1]
    twin = replace(whole_phantom, nodes=whole_phantom.nodes * [1.01, 1, 1])
    for other in (small, twin):  # which pushes the mesh out of what is kept
        simulate(other, {})
    first = simulate(whole_phantom, GOOD)
    simulate(whole_phantom, {**GOOD, "force_ap": 1.0, "vagina_elasticity": 0.1})
    simulate(twin, GOOD)
    assert np.array_equal(simulate(whole_phantom, GOOD).nodes, first.nodes)
