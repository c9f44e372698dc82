"""Cases with a rectum, sigmoid and bowel: their checks, commands and exports."""

import dataclasses
import json
import shutil

import meshio
import numpy as np
import pytest
import SimpleITK as sitk
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from phantomfit_anatomy.case.checks import check_case
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.grid import Mask, union
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_common.errors import InputError
from phantomfit_phantom.exports.kinds import Deformation, write_export
from phantomfit_phantom.exports.names import ALL_KINDS, KINDS, file_name, kinds_for
from phantomfit_phantom.model.parameters import ALL_PARAMETERS
from phantomfit_phantom.preparation.prepare import prepare
from phantomfit_phantom.validation.comparison import compare_field, doubts


@pytest.fixture
def warnings_of(clinical, clinical_file):
    """Checks the case with some of its source's and its target's masks replaced."""

    def check(source=(), target=()):
        file = InputFile.at(clinical_file)
        masks = {"source": clinical.source | dict(source), "target": clinical.target | dict(target)}
        check_case(file, dataclasses.replace(clinical, **masks))
        return "\n".join(file.warnings)

    return check


def swapped(masks, first, second):
    return {first: masks[second], second: masks[first]}


def raised(mask, mm):
    return mask.moved(np.eye(4) + np.outer([0, 0, mm, 0], [0, 0, 0, 1]))


def test_far_overlapping_and_parted_organs_are_ordinary(clinical, warnings_of):
    assert warnings_of() == ""
    changes = [
        {
            "bowel": union([raised(masks["bowel"], 80), raised(masks["bowel"], 140)]),
            "sigmoid": raised(masks["sigmoid"], -6),
        }
        for masks in (clinical.source, clinical.target)
    ]
    assert warnings_of(*changes) == ""


@pytest.mark.parametrize(
    "pair",
    [
        ("bladder", "vagina_uterus"),
        ("bladder", "rectum"),
        ("vagina_uterus", "rectum"),
        ("rectum", "sigmoid"),
    ],
    ids="-".join,
)
def test_swapped_labels_are_named(clinical, warnings_of, pair):
    source, target = (swapped(masks, *pair) for masks in (clinical.source, clinical.target))
    refused = [(source, {}), ({}, target)]
    if "vagina_uterus" in pair:
        refused.append((source, target))
    else:
        assert f"{pair[0]}: are the labels swapped?" in warnings_of(source, target)
    for changes in refused:
        with pytest.raises(InputError, match="swapped") as caught:
            warnings_of(*changes)
        assert all(organ in str(caught.value) for organ in pair)


def test_a_label_given_twice_is_refused_but_a_bowel_bag_is_not(clinical, warnings_of):
    masks = clinical.source
    with pytest.raises(InputError, match=r"source\.sigmoid lies mostly inside its rectum"):
        warnings_of({"sigmoid": masks["rectum"]})
    with pytest.raises(InputError, match=r"source\.bladder lies mostly inside its rectum"):
        warnings_of({"rectum": union(list(masks.values()))})
    bag = union([masks["bowel"], masks["sigmoid"], raised(masks["bladder"], 90)])
    assert "sigmoid lies mostly inside its bowel" in warnings_of({"bowel": bag})


def test_an_organ_from_elsewhere_is_noticed(clinical, warnings_of):
    bowel = clinical.source["bowel"]
    assert "mm from target.bowel" in warnings_of({"bowel": raised(bowel, 130)})
    with pytest.raises(InputError, match=r"source\.bowel lies \d+ mm from the applicator"):
        warnings_of({"bowel": raised(bowel, 400)})


@pytest.fixture(scope="module")
def gappy_file(clinical_file, tmp_path_factory):
    """Without the rectum, so that an organ's label is not its place in the list."""
    folder = shutil.copytree(clinical_file.parent, tmp_path_factory.mktemp("gappy") / "case")
    (folder / "case.toml").write_text(clinical_file.read_text().replace("rectum = 3\n", ""))
    return folder / "case.toml"


@pytest.fixture(scope="module")
def shifted(gappy_file):
    case = read_case(gappy_file)
    phantom = prepare(case)
    return Deformation(case, phantom, np.add(phantom.nodes, [2, 0, 0]))


def voxels(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(path))


def test_every_organ_is_exported_under_its_own_label(shifted, tmp_path):
    kinds = kinds_for(shifted.case.organs)
    assert (set(ALL_KINDS) - set(kinds), set(KINDS) - set(kinds)) == ({"rectum"}, set())
    files = {kind: write_export(tmp_path, shifted, kind) for kind in kinds}
    labels, metrics = voxels(files["masks"]), json.loads(files["metrics"].read_text())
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
    assert "the field does not cover the bowel" in doubts(errors, organs)


def test_check_and_simulate_give_the_part_and_every_organ(command, gappy_file, shifted, tmp_path):
    organs = list(shifted.case.organs)
    checked = json.loads(command("case", "check", gappy_file, "--json").stdout)
    assert (list(checked["organs"]), checked["part"]) == (organs, "hr-ctv")

    (tmp_path / file_name("rectum")).write_text("of an earlier run")
    said = command("simulate", gappy_file, "--set", "bladder_filling=120", "--out", tmp_path).stdout
    assert "The phantom has an HR-CTV, to judge by its shape" in said
    assert [line.split()[0] for line in said.splitlines() if " Dice " in line] == organs
    written = [kind for kind in ALL_KINDS if (tmp_path / file_name(kind)).exists()]
    assert written == kinds_for(organs)
    listed = command("simulate", "--help").stdout
    assert all(parameter.name in listed for parameter in ALL_PARAMETERS)
