import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Grid, Mask
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.meshing.level_set import level_set
from phantomfit_phantom.meshing.organ import mesh_organ
from phantomfit_phantom.meshing.voxelize import enclosed, locate
from phantomfit_phantom.preparation.canal import find_canal
from tests.phantom.bodies import block

GRID = Grid(np.full(3, -45.0), 1.5 * np.eye(3), (61, 61, 61))
X, Y, Z = GRID.to_world(np.moveaxis(np.indices(GRID.shape), 0, -1)).transpose(3, 0, 1, 2)


ACROSS, _, ALONG = np.eye(3)


def lumpy(seed):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=GRID.shape), 3)
    return np.sqrt(X**2 + 2 * Y**2 + 3 * Z**2) < 30 + 5 * noise / noise.std()


SHAPES = {
    "ring": (np.hypot(X, Y) - 25) ** 2 + Z**2 < 64,
    "ball on a thin sheet": (X**2 + Y**2 + (Z - 20) ** 2 < 400)
    | ((abs(X) < 15) & (abs(Y - 0.7) < 1.6) & (Z < 10)),
    **{f"lumpy {seed}": lumpy(seed) for seed in range(3)},
}


@pytest.mark.parametrize("name", SHAPES)
def test_meshes_are_closed_sound_and_true_to_the_mask(name):
    mask = Mask(GRID, SHAPES[name])
    nodes, tets = mesh_organ(level_set(mask), 1500, name)
    assert len(tets) >= 1500
    assert tetrahedra.quality(nodes, tets).min() > 0.1
    assert np.bincount(tetrahedra.face_numbers(tets).ravel()).max() == 2
    assert tetrahedra.volumes(nodes, tets).sum() / 1000 == pytest.approx(mask.volume_cc, rel=0.03)
    inside = locate(nodes, tets, GRID) >= 0
    assert 2 * (inside & mask.voxels).sum() / (inside.sum() + mask.voxels.sum()) > 0.93


def test_the_canal_of_a_bent_tube_is_its_axis():
    shape = level_set(Mask(GRID, ((np.hypot(Y + 15, Z) - 35) ** 2 + X**2 < 81) & (Y > -10)))
    canal = curve.resampled(find_canal(shape, *mesh_organ(shape, 1500, "tube"), ALONG, ACROSS), 30)
    off_axis = np.hypot(np.hypot(canal[:, 1] + 15, canal[:, 2]) - 35, canal[:, 0])
    assert off_axis[4:-4].max() < 1.5
    assert curve.length(canal) == pytest.approx(100, abs=8)


@pytest.mark.parametrize("axes", [(32, 15, 20), (21, 22, 20)], ids=["wide", "round"])
def test_the_canal_of_a_squat_organ_runs_along_the_applicator(axes):
    shape = level_set(Mask(GRID, (X / axes[0]) ** 2 + (Y / axes[1]) ** 2 + (Z / axes[2]) ** 2 < 1))
    canal = find_canal(shape, *mesh_organ(shape, 1000, "cervix"), ALONG, ACROSS)
    assert abs(curve.unit(canal[-1] - canal[0]) @ ALONG) > 0.95
    assert curve.length(canal) == pytest.approx(40, abs=3)


def test_voxel_centres_on_shared_faces_are_not_lost_and_the_grid_clips():
    nodes, tets = block((8, 8, 8), (4, 4, 4))
    mirrored = Grid(np.array([10.0, 3, -2]), np.diag([-1.0, 1, 1]), (20, 20, 20))
    assert np.count_nonzero(locate(nodes, tets, mirrored) >= 0) == 9 * 6 * 9


@pytest.mark.parametrize("flip", [1, -1])
def test_the_surface_encloses_the_voxels_that_the_elements_hold(whole_phantom, flip):
    nodes, tets = whole_phantom.nodes, whole_phantom.organ_tets("vagina_uterus")
    axes = Rotation.from_rotvec([0.4, -0.3, 0.6]).as_matrix() * [flip, 1.3, 2]
    grid = Grid(nodes[tets].mean(axis=(0, 1)) - axes @ [8, 20, 15], axes, (30, 40, 30))
    held = locate(nodes, tets, grid) >= 0
    assert held[0].any(), "the grid cuts the organ"
    assert np.array_equal(enclosed(nodes, tetrahedra.surface(tets), grid), held)
