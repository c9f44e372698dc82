"""What holds for any input to the parsers that are our own. All randomness is seeded."""

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from phantomfit_anatomy.grid import Grid
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.registrations import read_registration
from phantomfit_anatomy.readers.transforms import read_transform
from tests.anatomy import fuzzing
from tests.anatomy.readers.test_surfaces import CENTIMETRES, box, merged
from tests.anatomy.writers import itk_image, matrix_of, read, write_obj, write_stl, write_text_stl

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=30)
encodings = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
newlines = st.sampled_from(["\n", "\r\n", "\r", "\n\n"])


def triples(low, high):
    return st.tuples(*[st.integers(low, high)] * 3).map(np.array)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


def test_a_damaged_file_of_any_format_is_read_or_refused_in_one_line(tmp_path, capfd):
    rng, outcomes = np.random.default_rng(0), []
    for path, reader in fuzzing.write_samples(tmp_path).items():
        assert fuzzing.attempt(reader, path), path.name
        sound = path.read_bytes()
        for _ in range(6):
            path.write_bytes(fuzzing.damaged(sound, rng))
            outcomes.append(fuzzing.attempt(reader, path))
        path.write_bytes(sound)
    assert 0.1 < np.mean(outcomes) < 0.9
    assert capfd.readouterr() == ("", "")


@seeded
@given(
    angles=triples(-30, 30),
    shift=triples(-999, 999),
    form=st.sampled_from(["itk", "elastix", "toml", "; ,", ", .", "\t .", "| ,"]),
    upper=st.booleans(),
    newline=newlines,
    encoding=encodings,
)
def test_a_rigid_transform_is_the_same_in_any_text(
    folder, angles, shift, form, upper, newline, encoding
):
    values = [*(angles / 10).tolist(), *(shift / 10).tolist()]
    expected = matrix_of(sitk.Euler3DTransform((4, 5, 6), *values[:3], values[3:]))
    words = " ".join(map(str, values))
    texts = {
        "itk": [
            "Transform: Euler3DTransform_double_3_3",
            f"Parameters: {words}",
            "FixedParameters: 4 5 6",
        ],
        "elastix": [
            '(Transform "EulerTransform")',
            f"( TransformParameters {words} ) // µ",
            "(CenterOfRotationPoint 4 5 6)",
        ],
        "toml": [
            'Transform = "EulerTransform"',
            f"TransformParameters = {values}",
            "CenterOfRotationPoint = [4, 5, 6]",
        ],
    }
    rows = (form[0].join(f"{v:.9e}".replace(".", form[-1]) for v in row) for row in expected)
    text = newline.join(texts.get(form) or ["Registration à la main", *rows])
    path = folder / ("a.toml" if form == "toml" else "a.txt")
    if form == "toml":
        text = text.replace(newline, "\n")
    path.write_bytes((text.upper() if upper and form not in texts else text).encode(encoding))
    assert np.allclose(read_transform(InputFile.at(path), None, None), expected, atol=1e-6)


@seeded
@given(
    turn=triples(-20, 20),
    spacing=triples(5, 40),
    shape=triples(3, 6),
    ending=st.sampled_from(["nii", "nii.gz", "nrrd", "nhdr", "mha", "mhd"]),
    dtype=st.sampled_from(["f4", "f8"]),
    mirrored=st.booleans(),
)
def test_a_field_on_any_grid_maps_as_in_itk(folder, turn, spacing, shape, ending, dtype, mirrored):
    axes = (
        Rotation.from_rotvec(turn / 10).as_matrix() * spacing / 10 * [1, 1, -1 if mirrored else 1]
    )
    grid, rng = Grid(turn * 3.0, axes, tuple(shape)), np.random.default_rng(0)
    image = itk_image(grid, rng.uniform(-0.1, 0.1, (*shape, 3)).astype(dtype) + np.float32(7))
    sitk.WriteImage(image, path := folder / f"a.{ending}")
    itk = sitk.DisplacementFieldTransform(sitk.Cast(image, sitk.sitkVectorFloat64))
    points = grid.to_world(rng.uniform(0, shape - 1, (5, 3)))
    found = read_registration(InputFile.at(path))
    assert np.allclose(found.to_source(points), [itk.TransformPoint(p) for p in points], atol=1e-3)
    assert found.file.warnings == []


@seeded
@given(
    boxes=st.lists(st.tuples(triples(0, 3), triples(1, 3)), min_size=1, max_size=4),
    facing=st.sampled_from(["out", "in"]),
    form=st.sampled_from(["binary", "text", "obj"]),
)
def test_a_surface_of_any_boxes_is_their_union(folder, boxes, facing, form):
    expected = np.zeros((6, 6, 6), bool)
    for low, size in boxes:
        expected[tuple(map(slice, low, low + size))] = True
    mesh = merged(*(box(low, low + size, facing) for low, size in boxes))
    if form == "obj":
        path = write_obj(folder / "a.obj", {"a": mesh})
    else:
        path = (write_stl if form == "binary" else write_text_stl)(folder / "a.stl", *mesh)
    found = read(path).structures[0].region(CENTIMETRES)
    assert np.array_equal(found.points(), CENTIMETRES.to_world(np.argwhere(expected)))
