"""ITK's transform files in each container, against SimpleITK."""

import h5py
import numpy as np
import pytest
import SimpleITK as sitk

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.registrations import read_registration
from phantomfit_anatomy.readers.transforms import read_transform
from phantomfit_common.errors import InputError
from tests.anatomy.writers import EULER, matrix_of

POINTS = np.random.default_rng(0).uniform(-15, 15, (20, 3))
SMALL = sitk.Euler3DTransform((5, -3, 4), 0.2, -0.1, 0.1, (3, -4, 5))


def stirred(transform, size):
    values = np.array(transform.GetParameters())
    transform.SetParameters(values + np.random.default_rng(1).uniform(-size, size, len(values)))
    return transform


def domain(pixel=sitk.sitkVectorFloat64):
    image = sitk.Image([9, 8, 7], pixel)
    image.SetSpacing([14, 16, 19])
    image.SetDirection(EULER.GetMatrix())
    image.SetOrigin(-np.array(image.TransformContinuousIndexToPhysicalPoint([4, 3.5, 3])))
    return image


def spline(order=3):
    return stirred(sitk.BSplineTransformInitializer(domain(sitk.sitkUInt8), [3, 2, 4], order), 5)


def field():
    return stirred(sitk.DisplacementFieldTransform(domain()), 3)


def centred(transform):
    transform.SetCenter((4, 5, 6))
    return stirred(transform, 0.1)


def read(path):
    return read_registration(InputFile.at(path))


def moved(transform):
    return np.array([transform.TransformPoint(point) for point in POINTS.tolist()])


TRANSFORMS = {
    "affine": lambda: centred(sitk.AffineTransform(3)),
    "scale": lambda: centred(sitk.ScaleTransform(3)),
    "scale-versor": lambda: centred(sitk.ScaleVersor3DTransform()),
    "skew": lambda: centred(sitk.ScaleSkewVersor3DTransform()),
    "spline": spline,
    "quadratic": lambda: spline(2),
    "field": field,
    "composite": lambda: sitk.CompositeTransform([SMALL, spline(), field()]),
}


@pytest.mark.parametrize("ending", ["tfm", "h5", "mat"])
@pytest.mark.parametrize("kind", TRANSFORMS)
def test_points_go_where_itk_takes_them_and_back(tmp_path, kind, ending):
    transform, path = TRANSFORMS[kind](), tmp_path / f"a.{ending}"
    sitk.WriteTransform(transform, path)
    if (kind, ending) == ("composite", "mat"):
        # ITK leaves the parts out of such a file.
        with pytest.raises(InputError, match="composite transform is empty"):
            read(path)
        return
    found = read(path)
    assert np.allclose(found.to_source(POINTS), moved(transform), atol=1e-4)
    assert np.allclose(found.to_target(moved(transform)), POINTS, atol=0.01)
    assert "in LPS millimetres, from target points to source points" in found.convention
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match="truncated"):
        read(path)


@pytest.mark.parametrize("ending", ["h5", "mat"])
def test_a_binary_file_gives_a_case_its_rigid_transform(tmp_path, ending):
    sitk.WriteTransform(EULER, path := tmp_path / f"a.{ending}")
    assert np.allclose(read_transform(InputFile.at(path), None, None), matrix_of(EULER))


def test_what_a_spline_does_not_cover_is_not_a_number(tmp_path):
    sitk.WriteTransform(spline(), tmp_path / "a.tfm")
    found, far = read(tmp_path / "a.tfm"), np.array([[0, 0, 95.0], [np.nan, 0, 0]])
    assert np.isnan([found.to_source(far), found.to_target(far)]).all()


def edited(path, transform, old, new):
    sitk.WriteTransform(transform, path)
    path.write_text(path.read_text(encoding="utf-8").replace(old, new))
    return read(path)


def test_slicers_inverse_classes_run_the_other_way(tmp_path):
    path = tmp_path / "a.tfm"
    found = edited(path, field(), ": Displacement", ": InverseDisplacement")
    assert found.forward
    assert np.allclose(found.to_target(POINTS), moved(field()), atol=1e-4)
    found = edited(path, sitk.CompositeTransform([SMALL, spline()]), ": BSp", ": InverseBSp")
    assert np.allclose(found.to_source(moved(spline())), moved(SMALL), atol=0.01)


def test_a_list_has_a_meaning_only_as_a_spline_with_its_bulk_transform(tmp_path):
    path, heading = tmp_path / "a.tfm", "Transform: CompositeTransform_double_3_3\n"
    with pytest.raises(InputError, match="holds several transforms"):
        edited(path, sitk.CompositeTransform([SMALL, SMALL]), heading, "")
    sitk.WriteTransform(sitk.CompositeTransform([spline(), SMALL]), path)
    path.write_text(
        path.read_text(encoding="utf-8")
        .replace(heading, "")
        .replace("BSpline", "BSplineDeformable")
    )
    assert np.allclose(read(path).to_source(POINTS), moved(spline()) + moved(SMALL) - POINTS)


def test_a_thin_plate_spline_passes_through_its_landmarks(tmp_path):
    starts, ends = (" ".join(map(str, own.ravel())) for own in (POINTS, moved(spline())))
    name = "ThinPlateSplineKernelTransform_double_3_3"
    (tmp_path / "a.tfm").write_text(
        f"Transform: {name}\nParameters: {starts}\nFixedParameters: {ends}"
    )
    assert np.allclose(read(tmp_path / "a.tfm").to_source(POINTS), moved(spline()))


@pytest.mark.parametrize(
    ("kind", "values", "fixed"),
    [
        ("CenteredAffine", "1 0.1 0 0 1.1 0.2 0.1 0 0.9 4 5 6 1 2 3", "0 0 0"),
        ("CenteredEuler3D", "0.1 0.2 0.3 4 5 6 1 2 3", "0 0 0 0"),
        ("QuaternionRigid", "0.6 0 0 0.8 1 2 3", "4 5 6"),
        ("FixedCenterOfRotationAffine", "1 0.1 0 0 1.1 0.2 0.1 0 0.9 1 2 3", "4 5 6"),
    ],
)
def test_classes_that_simpleitk_only_reads(tmp_path, kind, values, fixed):
    title, composite = "#Insight Transform File V1.0", "Transform: CompositeTransform_double_3_3"
    own = f"Transform: {kind}Transform_double_3_3\nParameters: {values}\nFixedParameters: {fixed}"
    (path := tmp_path / "a.tfm").write_text(f"{title}\n{own}\n")
    # SimpleITK 2.6 reads some of these only within a composite.
    (wrapped := tmp_path / "b.tfm").write_text(f"{title}\n{composite}\n{own}\n")
    assert np.allclose(read(path).to_source(POINTS), moved(sitk.ReadTransform(wrapped)))


def test_hdf5_links_to_other_files_are_not_followed(tmp_path):
    sitk.WriteTransform(EULER, tmp_path / "other.h5")
    with h5py.File(tmp_path / "a.h5", "w") as root:
        root["TransformGroup"] = h5py.ExternalLink(tmp_path / "other.h5", "TransformGroup")
    with pytest.raises(InputError, match="HDF5 data cannot be read"):
        read(tmp_path / "a.h5")
