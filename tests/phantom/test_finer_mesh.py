"""A case with `refine_tets` is searched on one mesh and refined on another."""

import io
import json
from dataclasses import replace
from functools import cache

import meshio
import numpy as np
import pytest

from phantomfit_anatomy.grid import move_points
from phantomfit_anatomy.synthetic import write_clinical_case
from phantomfit_phantom.exports.kinds import Deformation
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.preparation.prepare import prepare
from phantomfit_phantom.transfer import carried
from tests.phantom.known import MOTION
from tests.studies.fits import TETS, clinical

FINE = 4000


@cache
def with_finer():
    case = replace(clinical()[0], refine_tets=FINE)
    return case, prepare(case)


def test_the_search_keeps_its_mesh_and_both_are_stored():
    plain, phantom = clinical()[1], Phantom.from_bytes(with_finer()[1].to_bytes())
    assert np.array_equal(phantom.nodes, plain.nodes)
    assert np.array_equal(phantom.finer.tets, with_finer()[1].finer.tets)
    assert len(phantom.finer.tets) > max(FINE, 2 * len(plain.tets))
    kinds = plain.in_model(2), phantom.in_model(2), phantom
    assert [np.load(io.BytesIO(it.to_bytes()))["format"] for it in kinds] == [2, 3, 4]
    assert phantom.finer.pelvis is phantom.pelvis
    with pytest.raises(ValueError, match="not those of a phantom"):
        phantom.mesh_of(phantom.nodes[1:])


def test_each_organs_own_affine_motion_is_carried_exactly_both_ways():
    def moved(mesh):
        return move_points(mesh.nodes, MOTION) + 3.0 * mesh.node_organ[:, None]

    phantom = with_finer()[1]
    for source, onto in ((phantom, phantom.finer), (phantom.finer, phantom)):
        assert carried(source, moved(source), onto) == pytest.approx(moved(onto), abs=1e-5)


def test_either_meshs_nodes_give_their_own_field():
    case, phantom = with_finer()
    centre = phantom.nodes[phantom.organ_nodes("bladder")].mean(axis=0, keepdims=True)
    shape = Deformation(case, phantom, phantom.finer.nodes + 4)
    assert shape.phantom is phantom.finer
    for it, shift in ((shape, 4), (shape.sketch(phantom.nodes - 2), -2)):
        assert it.field.map(centre + shift) == pytest.approx(centre, abs=0.01)
        assert it.reverse_field.map(centre) == pytest.approx(centre + shift, abs=0.01)


def test_a_fit_refines_and_exports_on_the_finer_mesh(cli, tmp_path):
    file, out = write_clinical_case(tmp_path, tets=TETS), tmp_path / "out"
    file.write_text(
        file.read_text(encoding="utf-8").replace("[mesh]", f"[mesh]\nrefine_tets = {FINE}")
    )
    run = cli("fit", file, "--budget", 1, "--out", out, "--json")
    assert run.returncode == 0, run.stderr
    summary = json.loads(run.stdout)
    assert min(summary["refined"]["dice"].values()) > 0.95
    assert summary["verdict"]["refined"]
    mesh = meshio.read(out / "refined" / "mesh.vtu")
    assert len(mesh.cells[0]) == len(with_finer()[1].finer.tets)
