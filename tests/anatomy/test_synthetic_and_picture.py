import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from scipy import ndimage
from scipy.spatial.transform import Rotation

from phantomfit_anatomy.case import ORGANS
from phantomfit_anatomy.case.archive import case_digest
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.grid import Grid, Mask
from phantomfit_anatomy.sections import PLANES, outlines, telling_position
from phantomfit_anatomy.synthetic import write_synthetic_case
from phantomfit_anatomy.writers.picture import COLOURS, draw_fit


def test_the_synthetic_case_is_the_same_every_time(case, tmp_path):
    assert case_digest(read_case(write_synthetic_case(tmp_path, tets=1200))) == case_digest(case)


def test_the_uterus_rests_on_the_bladder_until_the_applicator_raises_it(case):
    for mask in (*case.source.values(), *case.target.values()):
        assert ndimage.label(mask.voxels)[1] == 1
    bladder = case.source["bladder"].points().mean(axis=0)
    above = bladder + np.outer(np.arange(80), [0, 0, 1])
    assert case.source["vagina_uterus"].contains(above).any()
    assert not case.target["vagina_uterus"].contains(above).any()
    assert case.target["vagina_uterus"].contains(case.applicator[1:]).all()
    assert case.target["bladder"].volume_cc > 1.5 * case.source["bladder"].volume_cc


@pytest.mark.parametrize("plane", PLANES.values(), ids=PLANES)
def test_outlines_are_in_millimetres_on_a_grid_that_lies_askew(plane):
    axes = Rotation.from_rotvec([0.4, -0.3, 0.6]).as_matrix() * [1.0, 1.2, 1.5]
    grid = Grid(np.array([5.0, -40, 90]), axes, (50, 44, 36))
    centre = grid.corners().mean(axis=0)
    points = grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1))
    ball = Mask(grid, np.linalg.norm(points - centre, axis=-1) < 20)
    (line,) = outlines(ball, plane, centre[plane.normal] + 12)
    radii = np.linalg.norm(line - centre[[plane.across, plane.up]], axis=1)
    assert np.abs(radii - 16).max() < 1
    assert outlines(ball, plane, centre[plane.normal] + 25) == []


def test_each_plane_cuts_through_the_bulk_of_an_organ(case):
    position = telling_position(case.target.values())
    for axis, organ in enumerate(["vagina_uterus", "vagina_uterus", "bladder"]):
        assert 0.4 < np.mean(case.target[organ].points()[:, axis] < position[axis]) < 0.6


def test_the_picture_shows_the_fitted_contours(case, tmp_path):
    def pixels(masks, organ):
        draw_fit(tmp_path / "fit.png", case, masks, "costs $5 or $^")
        image = imread(tmp_path / "fit.png")[..., :3]
        return (np.abs(image - to_rgb(COLOURS[organ])).max(axis=-1) < 0.02).sum()

    empty = {o: Mask(m.grid, np.zeros_like(m.voxels)) for o, m in case.target.items()}
    assert pixels(case.target, ORGANS[0]) > pixels(empty, ORGANS[0]) + 1000
