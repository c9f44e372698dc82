"""Transform files, against ITK and as people save them."""

import numpy as np
import pytest
import SimpleITK as sitk

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.transforms import read_transform
from phantomfit_common.errors import InputError
from tests.anatomy.writers import EULER, matrix_of


def test_itk_transforms_mean_what_itk_says(tmp_path):
    zyx = sitk.Euler3DTransform(EULER)
    zyx.SetComputeZYX(True)
    versor = sitk.VersorRigid3DTransform((0.6, 0, 0.8), 0.7, (1, 2, 3), (9, 8, 7))
    similarity = sitk.Similarity3DTransform(1.0, (0, 1, 0), 0.3, (1, 2, 3), (9, 8, 7))
    affine = sitk.AffineTransform(EULER.GetMatrix(), (1, 2, 3), (4, 5, 6))
    shift = sitk.TranslationTransform(3, (1, 2, 3))
    path = tmp_path / "a.tfm"
    for one in (zyx, versor, similarity, affine, shift, sitk.CompositeTransform([versor, EULER])):
        sitk.WriteTransform(one, path)
        assert np.allclose(read_transform(InputFile.at(path), None, None), matrix_of(one))
    path.write_text(path.read_text(encoding="utf-8")[:-30])
    with pytest.raises(InputError, match="truncated"):
        read_transform(InputFile.at(path), None, None)
    sitk.WriteTransform(sitk.BSplineTransform(3), path)
    with pytest.raises(InputError, match="no rigid transform"):
        read_transform(InputFile.at(path), None, None)


def transform_in(folder, text):
    (folder / "a.tfm").write_text(text)
    return read_transform(InputFile.at(folder / "a.tfm"), None, None)


def euler_text(parameters="0.2 -0.1 0.3 150 -40 90", fixed="FixedParameters: 5 -3 40"):
    return f"Transform: Euler3DTransform_float_3_3\nParameters: {parameters}\n{fixed}"


def test_an_older_euler_transform_has_three_fixed_parameters(tmp_path):
    assert np.allclose(transform_in(tmp_path, euler_text()), matrix_of(EULER))


@pytest.mark.parametrize(
    "fault",
    [
        {"parameters": "0.2 -0.1 0.3 150 -40"},
        {"parameters": "0.2 -0.1 0.3 150 -40 90 1"},
        {"parameters": "0.2 -0.1 0.3 150 -40 x"},
        {"fixed": "FixedParameters: 5"},
        {"fixed": ""},
    ],
)
def test_a_wrong_count_of_numbers_is_refused(tmp_path, capfd, fault):
    with pytest.raises(InputError, match="incomplete"):
        transform_in(tmp_path, euler_text(**fault))
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(("cell", "cause"), [("#REF!", "'#REF!' is not"), ("", "the value is")])
def test_a_fault_in_a_matrixs_first_row_is_located(tmp_path, cell, cause):
    with pytest.raises(InputError, match=f"line 1, column 2: {cause}"):
        transform_in(tmp_path, f"1,{cell},0,5\n0,1,0,6\n0,0,1,7\n0,0,0,1")
