"""Real files from planning systems and 3D Slicer, against their published volumes."""

import numpy as np
import pytest

from phantomfit_anatomy import curve
from phantomfit_anatomy.readers.centrelines import centreline, likely_centreline
from phantomfit_anatomy.readers.structures import describe
from tests.anatomy.writers import read

VOLUMES = {
    "cervix-oblique/RS.dcm": {"Bladder": 99.9, "HR-CTV": 55.9, "Rectum": 110.8, "Sigmoid": 34.9},
    "tandem-ovoid-phantom/RS.HDR.dcm": {"HRCTV": 121.1},
    "slicer/Bladder_shrunk.seg.nrrd": {"Shrunk_5_5_5_Bladder": 60.0},
    "slicer/Bladder_expanded.seg.nrrd": {"Expanded_5_5_5_Bladder": 200.3},
}


@pytest.fixture
def folder(shared):
    return shared / "clinical-files"


@pytest.mark.parametrize("name", VOLUMES)
def test_volumes_as_listed_and_as_voxels(folder, name):
    contents = read(folder / name)
    for wanted, volume in VOLUMES[name].items():
        structure = contents.find(wanted)
        assert describe(structure).volume_cc == pytest.approx(volume, rel=0.003)
        assert structure.region(None).volume_cc == pytest.approx(volume, rel=0.01)
    assert contents.file.warnings == []


@pytest.mark.parametrize(
    ("names", "length"),
    [("cervix-oblique/R{}.dcm", 60), ("tandem-ovoid-phantom/R{}.HDR.dcm", 70)],
)
def test_the_plans_tandem_lies_on_the_contoured_one(folder, names, length):
    plan, structures = (read(folder / names.format(letter)) for letter in "PS")
    dwells, drawn = (centreline(c.file, likely_centreline(c)) for c in (plan, structures))
    assert curve.length(dwells) == pytest.approx(length, abs=0.2)
    assert curve.nearest(drawn, dwells)[1].max() < 0.2
    assert plan.find("tandem").frame == structures.find("tandem").frame is not None


def test_early_slicer_files_keep_their_place(folder):
    small, large = (
        read(folder / f"slicer/Bladder_{name}.seg.nrrd").structures[0].region(None).points()
        for name in ("shrunk", "expanded")
    )
    # One bladder, shrunk and grown by 5 mm, near the axis of a 500 mm field of view.
    assert np.abs(small.mean(axis=0) - large.mean(axis=0)).max() < 1.5
    assert np.abs(small.mean(axis=0)[:2]).max() < 25


def test_layers_hold_overlapping_segments(folder):
    contents = read(folder / "slicer/SegmentationOverlapping.seg.nrrd")
    right, left, sphere, ribs = (
        contents.find(name).region(None)
        for name in ("Right Lung", "left lung", "overlapping sphere", "ribs")
    )
    assert right.points()[:, 0].mean() < left.points()[:, 0].mean()
    assert left.contains(sphere.points()).any()
    assert sphere.volume_cc != ribs.volume_cc
