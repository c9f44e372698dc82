"""What plastimatch, highdicom, nibabel and meshio wrote, against what they were given."""

import meshio
import numpy as np
import pytest

from phantomfit_anatomy.grid import Mask
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.registrations import Hints, read_registration
from phantomfit_anatomy.readers.transforms import read_transform
from tests.anatomy.foreign import FOLDER
from tests.anatomy.foreign.record_structures import GRID, LABELS, NAMES, SEGMENTATIONS
from tests.anatomy.writers import EULER, matrix_of, read, triangles_of

FILES = ["plastimatch/fixed", "nibabel/one.nii.gz", "nibabel/two.nii.gz"]
FILES += [f"highdicom/{name}.dcm" for name in SEGMENTATIONS]


@pytest.mark.parametrize("name", FILES)
def test_every_voxel_is_in_its_place(name):
    contents = read(FOLDER / name)
    for number, organ in enumerate(NAMES, 1):
        mask = contents.find(number if "nibabel" in name else organ).region(contents.grid)
        assert np.array_equal(mask.on(GRID).voxels, number == LABELS)
        assert mask.volume_cc == pytest.approx(Mask(GRID, number == LABELS).volume_cc)
    assert contents.file.warnings == []


def test_plastimatchs_registration_takes_the_moving_scan_to_the_fixed_one():
    source, target = (read(FOLDER / f"plastimatch/{scan}").scan for scan in ("moving", "fixed"))
    found = read_transform(InputFile.at(FOLDER / "plastimatch/registration.dcm"), source, target)
    assert np.allclose(found, matrix_of(EULER), atol=1e-3)


def test_a_field_in_voxels_as_nibabel_saves_it():
    file, point = InputFile.at(FOLDER / "nibabel/voxels.nii.gz"), np.array([[0.0, 30, 36]])
    ends = read_registration(file, Hints(units="voxels")).to_source(point)
    assert np.allclose(ends - point, [1.5, 4, -3])


@pytest.mark.parametrize(
    ("name", "options"), [("a.obj", {}), ("a.stl", {"binary": False}), ("a.stl", {"binary": True})]
)
def test_a_surface_as_meshio_saves_it(tmp_path, name, options):
    points, faces = triangles_of(Mask(GRID, LABELS == 2))
    meshio.Mesh(points, [("triangle", faces)]).write(tmp_path / name, **options)
    (structure,) = read(tmp_path / name).structures
    assert np.array_equal(structure.region(GRID).on(GRID).voxels, LABELS == 2)
