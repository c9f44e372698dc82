import numpy as np
import pytest
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from phantomfit_anatomy.grid import Grid, Mask
from phantomfit_anatomy.writers.images import write_image
from tests.anatomy.writers import itk_image

# Its numbers could be mistaken for the size in a header.
PLAIN = Grid(np.array([2.0, 2, 2]), 2 * np.eye(3), (5, 2, 37))
ASKEW = Grid(
    np.array([5.0, -40, 90]),
    Rotation.from_rotvec([0.4, -0.3, 0.6]).as_matrix() * [0.7, -1.2, 2.5],
    (19, 7, 1),
)


@pytest.mark.parametrize("grid", [PLAIN, ASKEW], ids=["plain", "askew"])
@pytest.mark.parametrize("ending", ["nii.gz", "nrrd", "mha", "nii"])
@pytest.mark.parametrize(("dtype", "more"), [("u1", ()), ("i2", ()), ("f4", ()), ("f8", (3,))])
def test_itk_reads_what_it_would_have_written(tmp_path, grid, ending, dtype, more):
    values = np.random.default_rng(0).uniform(0, 200, (*grid.shape, *more)).astype("f4")
    write_image(ours := tmp_path / f"ours.{ending}", grid, values, dtype)
    sitk.WriteImage(itk_image(grid, values.astype(dtype)), theirs := tmp_path / f"itk.{ending}")
    found, expected = map(sitk.ReadImage, (ours, theirs))
    assert np.array_equal(*map(sitk.GetArrayViewFromImage, (found, expected)))
    for what in ("GetPixelID", "GetSize", "GetOrigin", "GetSpacing", "GetDirection"):
        assert getattr(found, what)() == getattr(expected, what)()
    assert set(tmp_path.iterdir()) == {ours, theirs}


@pytest.mark.parametrize("start", [(-3, 2, 0), (4, -9, 0), (0.4, 0, 0), (0, 0.6, 0), (50, 0, 0)])
def test_a_mask_moves_to_any_window_of_its_own_lattice(start):
    mask = Mask(ASKEW, np.random.default_rng(0).random(ASKEW.shape) < 0.5)
    window = Grid(ASKEW.to_world(np.array(start)), ASKEW.axes, (12, 13, 3))
    centres = window.to_world(np.moveaxis(np.indices(window.shape), 0, -1))
    assert np.array_equal(mask.on(window).voxels, mask.contains(centres))


@pytest.mark.parametrize("suffix", ["nii.gz", "nrrd", "mha"])
def test_a_folder_may_have_any_name(tmp_path, suffix):
    (folder := tmp_path / "Müller 日本").mkdir()
    values = np.arange(24, dtype=np.int16).reshape(2, 3, 4)
    write_image(folder / f"a.{suffix}", Grid(np.zeros(3), np.eye(3), values.shape), values)
    moved = (folder / f"a.{suffix}").rename(tmp_path / f"a.{suffix}")
    assert np.array_equal(sitk.GetArrayFromImage(sitk.ReadImage(moved)).T, values)
