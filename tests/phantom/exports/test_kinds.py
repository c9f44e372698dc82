"""Exports as other tools read them, and registrations measured against a known deformation."""

import json
import shutil

import meshio
import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial.transform import Rotation

from phantomfit_anatomy.case import ORGANS
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.distances import surface_distances
from phantomfit_anatomy.grid import Grid, Mask, move_points
from phantomfit_common.errors import InputError
from phantomfit_phantom.exports import displacement
from phantomfit_phantom.exports.kinds import Deformation, write_export
from phantomfit_phantom.preparation.prepare import prepare
from phantomfit_phantom.simulation import simulate
from phantomfit_phantom.validation.comparison import compare_field, figure_warnings
from tests.anatomy import writers

RIGID = np.eye(4)
RIGID[:3] = np.c_[Rotation.from_rotvec([0.1, -0.2, 0.15]).as_matrix(), [30, -70, 110]]
STRETCH = np.eye(4)
STRETCH[:3] = [[1.1, 0.05, 0, 2], [0, 0.95, 0.1, -6], [-0.05, 0, 1.05, 1]]


@pytest.fixture(scope="module")
def folder(case_file, tmp_path_factory):
    """The case with its source in another frame, and its target in another axis order."""
    folder = shutil.copytree(case_file.parent, tmp_path_factory.mktemp("moved") / "case")
    grid = writers.read(folder / "source.nii.gz").grid.moved(np.linalg.inv(RIGID))
    labels = sitk.GetArrayFromImage(sitk.ReadImage(folder / "source.nii.gz")).T
    sitk.WriteImage(writers.itk_image(grid, labels), folder / "source.nii.gz")
    target = sitk.ReadImage(folder / "target.nii.gz")
    sitk.WriteImage(sitk.DICOMOrient(target, "AIL"), folder / "target.nii.gz")
    text = case_file.read_text(encoding="utf-8").replace(
        "[source]", f"[source]\ntransform = {RIGID.tolist()}"
    )
    (folder / "case.toml").write_text(text)
    return folder


@pytest.fixture(scope="module")
def fitted(folder):
    case = read_case(folder / "case.toml")
    phantom = prepare(case)
    return Deformation(case, phantom, simulate(phantom, {"bladder_filling": 260}).nodes)


@pytest.fixture(scope="module")
def stretched(fitted):
    return Deformation(fitted.case, fitted.phantom, move_points(fitted.phantom.nodes, STRETCH))


def exported(folder, deformation, kind, image_format="nii.gz"):
    return sitk.ReadImage(write_export(folder, deformation, kind, image_format))


def values(image):
    return sitk.GetArrayFromImage(image)


@pytest.mark.parametrize("image_format", ["nii.gz", "nrrd", "mha"])
def test_itk_resamples_the_source_into_the_trials_masks(folder, fitted, tmp_path, image_format):
    masks = exported(tmp_path, fitted, "masks", image_format)
    field = sitk.DisplacementFieldTransform(exported(tmp_path, fitted, "field", image_format))
    source, target = (sitk.ReadImage(folder / f"{side}.nii.gz") for side in ("source", "target"))
    warped = sitk.Resample(source, target, field, sitk.sitkNearestNeighbor)
    overlap = sitk.LabelOverlapMeasuresImageFilter()
    overlap.Execute(warped, sitk.Resample(masks, target, interpolator=sitk.sitkNearestNeighbor))
    assert min(overlap.GetDiceCoefficient(1), overlap.GetDiceCoefficient(2)) >= 0.97
    assert masks.GetSize() == target.GetSize()


def test_the_masks_give_the_reported_dice(folder, fitted, tmp_path):
    target = values(sitk.ReadImage(folder / "target.nii.gz"))
    metrics = json.loads(write_export(tmp_path, fitted, "metrics").read_text(encoding="utf-8"))
    for number, organ in enumerate(ORGANS, 1):
        a, b = values(exported(tmp_path, fitted, organ)) == 1, target == number
        assert 2 * (a & b).sum() / (a.sum() + b.sum()) == pytest.approx(metrics[organ]["dice"])


def test_the_jacobian_is_the_fields_own_and_positive_in_the_organs(fitted, tmp_path):
    field = exported(tmp_path, fitted, "field")
    inside = values(exported(tmp_path, fitted, "masks")) > 0
    axes = np.reshape(field.GetDirection(), (3, 3)) * field.GetSpacing()
    by_index = np.stack(np.gradient(values(field), axis=(2, 1, 0)), axis=-1)
    gradient = np.eye(3) + by_index @ np.linalg.inv(axes)
    jacobian = np.linalg.det(gradient)
    assert np.allclose(values(exported(tmp_path, fitted, "jacobian")), jacobian, atol=1e-3)
    assert jacobian[inside].min() > 0
    away = ~ndimage.binary_dilation(inside, iterations=4)
    assert np.mean(jacobian[away] <= 0) < 1e-4
    assert np.percentile(np.abs(np.diff(gradient, axis=0))[away[1:]], 99.9) < 0.3


def test_a_known_deformation_comes_out_exactly(stretched, tmp_path):
    mesh = meshio.read(write_export(tmp_path, stretched, "mesh"))
    gradient = STRETCH[:3, :3]
    assert np.allclose(mesh.points - mesh.point_data["displacement"], stretched.phantom.nodes)
    assert np.allclose(mesh.cell_data["strain"][0], (gradient.T @ gradient - np.eye(3)).ravel() / 2)
    assert np.allclose(mesh.cell_data["volume_ratio"][0], np.linalg.det(gradient))
    points = stretched.masks["bladder"].points()
    truth = move_points(points, np.linalg.inv(STRETCH @ RIGID))
    assert np.abs(stretched.field.map(points) - truth).max() < 0.001


def test_a_large_image_gets_a_field_round_the_organs(fitted, monkeypatch):
    whole = fitted.case.target_image
    monkeypatch.setattr(displacement, "MOST_FIELD_VOXELS", np.prod(whole.shape) // 2)
    part = Deformation(fitted.case, fitted.phantom, fitted.nodes).field
    assert np.prod(part.grid.shape) < np.prod(whole.shape)
    points = fitted.masks["vagina_uterus"].points()
    assert np.abs(part.map(points) - fitted.field.map(points)).mean() < 0.001


def test_surface_distances_of_nested_balls_on_thick_slices():
    grid = Grid(np.array([-32.0, -32, -32]), np.diag([1.0, 1, 2]), (64, 64, 32))
    radii = np.linalg.norm(grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1)), axis=-1)
    small, large = Mask(grid, radii < 20), Mask(grid, radii < 28)
    assert surface_distances(small, small) == (0, 0)
    assert surface_distances(small, large) == pytest.approx((8, 8), abs=0.7)
    spiked = Mask(grid, small.voxels.copy())
    spiked.voxels[0, 0, 0] = True
    assert surface_distances(small, spiked)[0] == 0


def affine_field(path, matrix, signs=1, shape=(60, 60, 60)):
    """A user's field, on a coarse and tilted grid of its own that covers both frames."""
    axes = Rotation.from_rotvec([0.2, 0.3, -0.1]).as_matrix() * [8, 9, 10]
    grid = Grid(-axes @ np.full(3, 29.5), axes, shape)
    points = np.stack([grid.row(i) for i in range(shape[0])])
    vectors = (move_points(points, matrix) - points) * signs
    if path.suffix != ".dcm":
        sitk.WriteImage(writers.itk_image(grid, vectors), path)
        return path
    stored = writers.item(
        ImagePositionPatient=writers.decimals(grid.origin),
        ImageOrientationPatient=writers.decimals((axes / grid.spacing).T[:2]),
        GridDimensions=list(shape),
        GridResolution=grid.spacing.tolist(),
        VectorGridData=(vectors - [7, 0, 0]).astype("<f4").swapaxes(0, 2).tobytes(),
    )
    pre = writers.decimals(np.eye(4) + 7 * np.eye(4, k=3))
    registration = writers.item(
        DeformableRegistrationGridSequence=[stored],
        PreDeformationMatrixRegistrationSequence=[
            writers.item(FrameOfReferenceTransformationMatrix=pre)
        ],
    )
    return writers.save_dicom(path, "REG", DeformableRegistrationSequence=[registration])


@pytest.mark.parametrize(
    ("name", "matrix", "options"),
    [
        ("a.nii.gz", np.linalg.inv(STRETCH @ RIGID), {}),
        ("a.dcm", np.linalg.inv(STRETCH @ RIGID), {}),
        ("a.mha", np.linalg.inv(STRETCH @ RIGID), {"ras": True}),
        ("a.nrrd", np.linalg.inv(STRETCH), {"aligned": True}),
        ("a.nii", STRETCH @ RIGID, {"forward": True}),
        ("a.nii", STRETCH, {"forward": True, "aligned": True}),
    ],
)
def test_a_perfect_registration_has_no_error(stretched, tmp_path, name, matrix, options):
    path = affine_field(tmp_path / name, matrix, [-1, -1, 1] if "ras" in options else 1)
    errors = compare_field(stretched, path, **options)
    for own in errors.values():
        assert own["p95_mm"] < 0.01
        assert (own["folded_share"], own["covered_share"]) == (0, 1)
    assert figure_warnings(errors) == []
    if options:
        assert "worse than no deformation" in figure_warnings(compare_field(stretched, path))[0]


def test_a_known_error_folds_and_gaps_are_reported(stretched, tmp_path):
    path, shift = tmp_path / "a.mha", np.eye(4) + 3 * np.eye(4, k=3)
    errors = compare_field(stretched, affine_field(path, shift @ np.linalg.inv(STRETCH @ RIGID)))
    assert errors["bladder"]["mean_mm"] == pytest.approx(3, abs=0.01)
    errors = compare_field(stretched, affine_field(path, np.diag([-1, 1, 1, 1])))
    assert errors["vagina_uterus"]["folded_share"] == 1
    errors = compare_field(stretched, affine_field(path, np.eye(4), shape=(60, 60, 37)))
    assert "covers only" in figure_warnings(errors)[0]
    with pytest.raises(InputError, match="does not cover the bladder"):
        compare_field(stretched, affine_field(path, np.eye(4), shape=(5, 5, 5)))
    with pytest.raises(InputError, match="displacement field has 3"):
        compare_field(stretched, write_export(tmp_path, stretched, "masks"))
