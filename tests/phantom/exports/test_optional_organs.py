"""Exports of a case with a sigmoid and bowel."""

import json

import meshio
import numpy as np
import pytest
import SimpleITK as sitk
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.grid import Mask
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_common.errors import InputError
from phantomfit_phantom.exports.kinds import Deformation, write_export
from phantomfit_phantom.exports.names import ALL_KINDS, KINDS, kinds_for
from phantomfit_phantom.preparation.prepare import prepare
from phantomfit_phantom.validation.comparison import compare_field, figure_warnings


@pytest.fixture(scope="module")
def shifted(gappy_file):
    case = read_case(gappy_file)
    phantom = prepare(case)
    return Deformation(case, phantom, np.add(phantom.nodes, [2, 0, 0]))


def voxels(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(path))


def test_every_organ_is_exported_under_its_own_label(shifted, tmp_path):
    kinds = kinds_for(shifted.case.organs)
    assert (set(ALL_KINDS) - set(kinds), set(KINDS) - set(kinds)) == (
        {"rectum", "uncertainty", "uncertainty_picture"},
        set(),
    )
    files = {kind: write_export(tmp_path, shifted, kind) for kind in kinds}
    labels, metrics = (
        voxels(files["masks"]),
        json.loads(files["metrics"].read_text(encoding="utf-8")),
    )
    assert np.unique(labels).tolist() == [0, 1, 2, 4, 5]
    assert np.unique(meshio.read(files["mesh"]).cell_data["organ"]).tolist() == [1, 2, 4, 5]
    picture = imread(files["picture"])[..., :3]
    for organ in shifted.case.organs:
        row, own = ORGAN_TABLE[organ], voxels(files[organ]) == 1
        assert np.mean(labels[own] == row.label) > 0.97
        volume = own.sum() * shifted.case.target_image.voxel_mm3 / 1000
        assert volume == pytest.approx(metrics[organ]["volume_cc"], rel=0.01)
        assert (np.abs(picture - to_rgb(row.colour)).max(axis=-1) < 0.02).sum() > 500
    with pytest.raises(InputError, match="this case has no rectum"):
        write_export(tmp_path, shifted, "rectum")


def test_compare_covers_every_organ_that_the_field_reaches(shifted, tmp_path):
    path, organs = write_export(tmp_path, shifted, "field"), shifted.case.organs
    errors = compare_field(shifted, path)
    assert tuple(errors) == organs
    assert [it["rigid_mean_mm"] for it in errors.values()] == pytest.approx([2] * 4, abs=0.1)
    assert max(it["max_mm"] for it in errors.values()) < 0.01

    grid = shifted.field.grid
    lowest = np.argwhere(Mask(grid, shifted.labels(grid) == 5).voxels)[:, 2].min()
    sitk.WriteImage(sitk.ReadImage(path)[:, :, : int(lowest) - 1], path)
    errors = compare_field(shifted, path)
    assert "bowel" not in errors
    assert "the field does not cover the bowel" in figure_warnings(errors, organs)
