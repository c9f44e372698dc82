"""The bones, the body's outline and the ring of a case."""

from dataclasses import replace

import numpy as np
import pytest

from phantomfit_anatomy.case.archive import case_digest, case_from_bytes, case_to_bytes
from phantomfit_anatomy.case.draft import draft_case
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.case.names import match_bones
from phantomfit_anatomy.grid import Grid
from phantomfit_anatomy.readers.centrelines import ring_points
from phantomfit_anatomy.readers.structures import Contents, Description, Structure
from phantomfit_anatomy.writers.images import write_image
from phantomfit_common.errors import InputError

GRID = Grid(np.array([-110.0, -100, -60]), np.diag([2.0, 2, 3]), (111, 111, 41))
X, Y, Z = np.moveaxis(GRID.to_world(np.moveaxis(np.indices(GRID.shape), 0, -1)), -1, 0)
PARTS = {
    "Bladder": np.sqrt(X**2 + (Y + 36) ** 2 + Z**2) < 20,
    "HR-CTV": np.sqrt(X**2 + Y**2 + Z**2) < 14,
    "Femur_Head_L": np.sqrt((X - 70) ** 2 + Y**2 + Z**2) < 20,
    "Femur_Head_R": np.sqrt((X + 70) ** 2 + Y**2 + Z**2) < 20,
    "External": np.hypot(X / 105, Y / 85) < 1,
}
HIPS = PARTS["Femur_Head_L"] | PARTS["Femur_Head_R"]
ORGANS = 'file = "masks"\nbladder = "Bladder"\nvagina_uterus = "HR-CTV"\n'


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "masks").mkdir()
    for name, inside in PARTS.items():
        write_image(tmp_path / f"masks/{name}.nii.gz", GRID, inside.astype(np.uint8))
    hu = np.where(PARTS["External"], 30.0, -1000)
    hu[HIPS] = 700
    hu[np.sqrt((np.abs(X) - 70) ** 2 + Y**2 + Z**2) < 13] = 120  # marrow
    hu[PARTS["Bladder"]] = 400  # contrast
    hu[(np.hypot(X, Y) < 16) & (Z < -14)] = 900  # the applicator
    hu[np.hypot(X - 40, Y + 20) < 7] = 230  # an artery with contrast
    hu[(Y > 92) & (Y < 104)] = 200  # the couch
    write_image(tmp_path / "ct.nii.gz", GRID, hu.astype(np.int16))
    write_image(tmp_path / "mr.nii.gz", GRID, (hu + 1000).astype(np.int16))
    (tmp_path / "line.csv").write_text("x,y,z\n0,0,-40\n0,0,30\n")
    return tmp_path


def case_with(folder, source="", target="", phantom=""):
    (folder / "case.toml").write_text(
        f"[source]\n{ORGANS}{source}\n[target]\n{ORGANS}{target}\n"
        f'[applicator]\nfile = "line.csv"\n[phantom]\n{phantom}\n'
    )
    return read_case(folder)


def dice(mask, truth):
    found = mask.on(GRID).voxels
    return 2 * (found & truth).sum() / (found.sum() + truth.sum())


def test_drawn_bones_and_body_move_with_the_source_and_are_stored(folder):
    shift = "transform = [[1,0,0,4],[0,1,0,0],[0,0,1,0],[0,0,0,1]]"
    case = case_with(
        folder,
        f'bones = ["Femur_Head_L", "Femur_Head_R"]\n{shift}',
        'body = "External"',
        "model = 2",
    )
    stored = case_from_bytes(case_to_bytes(case))
    assert (list(stored.bones), list(stored.body), stored.model) == (["source"], ["target"], 2)
    assert dice(stored.bones["source"], np.roll(HIPS, 2, axis=0)) == 1
    assert dice(stored.body["target"], PARTS["External"]) == 1
    assert case_digest(stored) == case_digest(case) != case_digest(replace(case, bones={}))


def test_a_ct_shows_the_bones_without_contrast_applicator_or_couch(folder):
    case = case_with(folder, 'images = "ct.nii.gz"\nbones = "from-ct"\nbody = "From CT"')
    assert dice(case.bones["source"], HIPS) > 0.98
    assert dice(case.body["source"], PARTS["External"]) > 0.98


def test_a_closed_ring_of_bone_is_not_filled(folder):
    ring = np.abs(np.hypot(X, Y) - 72) < 4
    hu = np.where(ring, 700, np.where(PARTS["External"], 30, -1000))
    write_image(folder / "ct.nii.gz", GRID, hu.astype(np.int16))
    case = case_with(folder, 'images = "ct.nii.gz"\nbones = "from-ct"')
    assert dice(case.bones["source"], ring) > 0.95


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"source": 'bones = "from-ct"'}, "needs source.images"),
        ({"source": 'images = "mr.nii.gz"\nbones = "from-ct"'}, "is no CT"),
        ({"target": 'bones = "Sacrum"'}, "has no structure 'Sacrum'"),
        ({"phantom": "model = 4"}, "must be one of 1, 2, 3"),
        ({"phantom": "model = true"}, "must be one of 1, 2, 3"),
    ],
)
def test_what_cannot_be_found_is_refused(folder, keys, message):
    with pytest.raises(InputError, match=message):
        case_with(folder, **keys)


def test_a_draft_names_the_structures_or_else_asks_for_the_ct(folder):
    def drafted(images):
        files = folder / "masks", folder / "masks", folder / "line.csv"
        return draft_case(folder, *files, None, lambda _: [], images).text

    assert drafted({}).count('bones = ["Femur_Head_L", "Femur_Head_R"]\nbody = "External"') == 2
    for name in ("Femur_Head_L", "Femur_Head_R"):
        (folder / f"masks/{name}.nii.gz").unlink()
    text = drafted({"source": folder / "ct.nii.gz", "target": folder / "mr.nii.gz"})
    assert text.count("bones") == text.count('bones = "from-ct"') == 1
    (folder / "case.toml").write_text(text)
    assert list(read_case(folder).bones) == ["source"]


def test_bones_are_known_by_their_names():
    bones = ["Bone_Pelvic", "femur_left", "Sacrum", "hip_right", "FemoralHead_L"]
    others = ["Bone_Marrow", "Femur_L_PRV", "LN_Sacrum", "Hip implant", "Rectum", "Whip"]
    regions = [Description(name, None, "region") for name in bones + others]
    assert [it.name for it in match_bones(regions)] == bones


def test_the_ring_is_told_from_its_stem_and_from_needles_and_leaves_the_digest_alone(folder):
    tandem, angles = np.array([[0.0, 0, -60], [0, 0, 50]]), np.linspace(0, 5.5, 30)
    ring = np.column_stack([15 * np.cos(angles), 15 * np.sin(angles), 0 * angles])
    lines = [tandem, np.vstack([[15, 0, -60], ring]), tandem + np.array([20, 5, 0])]
    channels = [Structure("", line=it, interpreted_type="BRACHY_CHANNEL") for it in lines]
    points = ring_points(Contents(None, channels), tandem)
    assert np.abs(points[:, 2]).max() < 2
    assert 2 * len(points) == pytest.approx(15 * 5.5, abs=5)
    assert ring_points(Contents(None, channels[::2]), tandem) is None
    case = case_with(folder)
    assert case_digest(replace(case, ring=points)) == case_digest(case)
    assert np.array_equal(case_from_bytes(case_to_bytes(replace(case, ring=points))).ring, points)


def test_a_sample_of_a_fine_grid_lies_on_its_voxels():
    coarse = GRID.window(np.array([3, 0, 1]), np.array([100, 90, 40])).with_at_most(40_000)
    assert 10_000 < np.prod(coarse.shape) <= 40_000
    centres = coarse.to_world(np.moveaxis(np.indices(coarse.shape), 0, -1))
    assert GRID.sampled(X + Z, coarse) == pytest.approx(centres[..., 0] + centres[..., 2])
