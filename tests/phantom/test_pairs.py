"""Test pairs, as programs other than ours read them."""

import shutil
import subprocess

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from pydicom.uid import CTImageStorage

from phantomfit_anatomy.field import Field
from phantomfit_anatomy.grid import Grid, move_points
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.registrations import Hints, read_registration
from phantomfit_anatomy.readers.scans import read_scan
from phantomfit_anatomy.scan import Scan
from phantomfit_anatomy.writers.dicom.objects import Study, item, new_uid, save
from phantomfit_anatomy.writers.dicom.registration import write_registration
from phantomfit_anatomy.writers.dicom.series import Series, write_series
from phantomfit_common.errors import InputError
from phantomfit_phantom.pairs.making import make_pair
from phantomfit_phantom.pairs.writing import write_pair
from tests.anatomy.writers import itk_image
from tests.fixtures import require
from tests.phantom.known import TO_SOURCE, known

SLOPES = np.array([3.0, -2, 1])


def run(*words):
    require(shutil.which(words[0]), "dicom3tools and plastimatch")
    done = subprocess.run([*map(str, words)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def ramp(grid):
    points = grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1))
    return (points @ SLOPES).astype(np.float32)


def values(image):
    return sitk.GetArrayFromImage(image).swapaxes(0, 2)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    """The source's CT, a ramp in space, as plastimatch writes it with a patient's name."""
    folder, grid = tmp_path_factory.mktemp("scan"), known().case.source_image
    sitk.WriteImage(itk_image(grid, ramp(grid).round().astype(np.int16)), folder / "ramp.mha")
    names = ("--patient-name", "Secret^Name", "--patient-id", "SECRET77")
    run(
        "plastimatch",
        "convert",
        "--input",
        folder / "ramp.mha",
        "--output-dicom",
        folder / "ct",
        *names,
    )
    return folder / "ct"


@pytest.fixture(scope="module")
def pair(scan):
    return make_pair(known(), InputFile.at(scan), applicator=True)


@pytest.fixture(scope="module")
def dicom(pair, tmp_path_factory):
    write_pair(folder := tmp_path_factory.mktemp("dicom"), pair, "dicom")
    return folder


def test_the_fixed_image_shows_the_tissue_that_moved_there_and_the_tandem(pair):
    points = known().masks["bladder"].points()
    expected = move_points(points, TO_SOURCE) @ SLOPES
    assert np.percentile(np.abs(pair.fixed.at(points) - expected), 99) < 1
    assert (pair.fixed.at(known().case.applicator[4:10]) > 900).all()


def test_dciodvfy_finds_no_error(dicom, tmp_path):
    scan = Scan(Grid(np.zeros(3), np.eye(3), (4, 4, 3)), np.ones((4, 4, 3), np.float32), "MR")
    write_series(tmp_path, Study(), scan, 1, "Moving")
    paths = [dicom / "truth.dcm", *dicom.glob("*/RS.dcm"), *dicom.glob("*/CT0002.dcm")]
    for path in (*paths, tmp_path / "MR0001.dcm"):
        assert len(run("dciodvfy", path).splitlines()) == 1  # It names the kind, and no fault.
    assert len(paths) == 5
    assert run("dcentvfy", *dicom.rglob("*.dcm")) == ""


def test_plastimatch_recovers_the_structures(pair, dicom, tmp_path):
    for side, masks in (("moving", pair.moving_masks), ("fixed", pair.fixed_masks)):
        out = tmp_path / side
        run(
            "plastimatch",
            "convert",
            "--input",
            dicom / side,
            "--output-prefix",
            out,
            "--xor-contours",
        )
        for organ, mask in masks.items():
            image = sitk.ReadImage(out / f"{organ.capitalize().replace('_', '-')}.mha")
            lattice = itk_image(mask.grid, mask.voxels.view("u1"))
            found = values(sitk.Resample(image, lattice, interpolator=sitk.sitkNearestNeighbor)) > 0
            assert 2 * (found & mask.voxels).sum() / (found.sum() + mask.voxels.sum()) > 0.97


def test_the_registration_leads_from_the_fixed_frame_to_the_moving_one(pair, dicom):
    """By PS3.3 C.20.3.1, with ITK to interpolate: plastimatch only writes this kind of object."""
    stored = pydicom.dcmread(dicom / "truth.dcm")
    fixed, moving = (pydicom.dcmread(dicom / side / "CT0001.dcm") for side in ("fixed", "moving"))
    own, deformed = stored.DeformableRegistrationSequence
    assert stored.FrameOfReferenceUID == own.SourceFrameOfReferenceUID == fixed.FrameOfReferenceUID
    assert (
        deformed.SourceFrameOfReferenceUID
        == moving.FrameOfReferenceUID
        != fixed.FrameOfReferenceUID
    )
    grid = deformed.DeformableRegistrationGridSequence[0]
    vectors = np.frombuffer(grid.VectorGridData, "<f4").reshape(*grid.GridDimensions[::-1], 3)
    image = sitk.GetImageFromArray(vectors.astype(float), isVector=True)
    # The scan is tilted, and a reader that ignores or transposes the directions is right too.
    assert grid.ImageOrientationPatient == [1, 0, 0, 0, 1, 0] != fixed.ImageOrientationPatient
    image.SetOrigin(grid.ImagePositionPatient)
    image.SetSpacing(grid.GridResolution)
    transform, points = sitk.DisplacementFieldTransform(image), known().nodes
    found = np.array([transform.TransformPoint(point) for point in points.tolist()])
    errors = np.linalg.norm(found - known().field.map(points), axis=1)
    assert errors.mean() < 0.03
    assert errors.max() < known().field.grid.spacing.min() / 4
    series = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(dicom / "fixed"))
    assert np.abs(values(series) - pair.fixed.values).max() <= 0.5
    assert series.GetOrigin() == pytest.approx(pair.fixed.grid.origin, abs=1e-3)


def test_nothing_of_the_input_is_kept_and_all_is_marked(scan, dicom):
    given = pydicom.dcmread(next(scan.iterdir()))
    uids = (given.StudyInstanceUID, given.SeriesInstanceUID, given.FrameOfReferenceUID)
    assert given.PatientID == "SECRET77"
    for path in dicom.rglob("*.dcm"):
        content = path.read_bytes()
        assert not any(word.encode() in content for word in ("Secret", "SECRET", *uids))
        assert b"Derived research data" in content


def test_a_synthetic_pair_differs_by_the_field_and_by_noise(tmp_path):
    pair = make_pair(known(), modality="MR")
    write_pair(tmp_path / "pair", pair, "nrrd")
    moving, fixed, labels, truth = (
        sitk.ReadImage(tmp_path / f"pair/{name}.nrrd")
        for name in ("moving", "fixed", "fixed-masks", "truth")
    )
    warped = sitk.Resample(moving, fixed, sitk.DisplacementFieldTransform(truth))
    image, labels = values(fixed), values(labels)
    assert 10 < (values(warped) - image)[labels > 0].std() < 25
    assert np.median(image[labels == 1]) > 2 * np.median(image[labels == 2]) > 400
    with pytest.raises(InputError, match="is not empty"):
        write_pair(tmp_path / "pair", pair, "nrrd")


def test_a_scan_of_other_axes_is_squared_and_one_elsewhere_is_refused(tmp_path):
    grid = known().case.source_image
    last = grid.to_world(np.array([0, 0, grid.shape[2] - 1]))
    mirrored = Grid(last, grid.axes * [1, 1, -1], grid.shape)
    sitk.WriteImage(itk_image(mirrored, ramp(mirrored)), tmp_path / "scan.nrrd")
    moving = make_pair(known(), InputFile.at(tmp_path / "scan.nrrd")).moving
    assert np.linalg.det(moving.grid.axes) > 0
    assert np.abs(moving.values - ramp(moving.grid)).max() < 0.01
    sitk.WriteImage(itk_image(known().phantom.grid, ramp(known().phantom.grid)), tmp_path / "t.mha")
    with pytest.raises(InputError, match="give the scan that the source's organs were drawn on"):
        make_pair(known(), InputFile.at(tmp_path / "t.mha"))


def slice_facts(z):
    return {
        "ImagePositionPatient": [0, 0, z],
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "PixelSpacing": [2, 1],
        "RescaleSlope": 0.5,
        "RescaleIntercept": -1000,
    }


def write_ct(path, heights, series="1.2.5", **facts):
    """Each pixel holds 10 × z + its column, in Hounsfield units."""
    pixels = [np.tile(2 * (10 * z + np.arange(3) + 1000), (2, 1)) for z in heights]
    dataset = item(
        **{"SOPClassUID": CTImageStorage, "SOPInstanceUID": "1.2.6", "SeriesInstanceUID": series},
        **{"Modality": "CT", "Rows": 2, "Columns": 3, "NumberOfFrames": len(heights)},
        **{"SamplesPerPixel": 1, "PhotometricInterpretation": "MONOCHROME2"},
        **{"BitsAllocated": 16, "BitsStored": 16, "PixelRepresentation": 0},
        **facts,
    )
    dataset.add_new("PixelData", "OW", np.array(pixels, "<u2").tobytes())
    save(dataset, path)


def test_uneven_slices_and_enhanced_images_are_rescaled_and_put_in_order(tmp_path):
    heights = [4, 0, 2, 8]
    for n, z in enumerate(heights):
        write_ct(tmp_path / f"{n}.dcm", [z], **slice_facts(z))
    frames = [item(PlanePositionSequence=[item(**slice_facts(z))]) for z in heights]
    (tmp_path / "enhanced").mkdir()
    write_ct(enhanced := tmp_path / "enhanced/ct", heights, PerFrameFunctionalGroupsSequence=frames)
    for place in (tmp_path, enhanced):
        scan = read_scan(file := InputFile.at(place))
        assert scan.values[:, 1].tolist() == np.add.outer(range(3), range(0, 81, 20)).tolist()
        assert scan.grid.spacing.tolist() == [1, 2, 2]
        assert "gap of 4.0 mm" in file.warnings[0]
    for z in range(3):
        write_ct(tmp_path / f"other-{z}.dcm", [z], "1.2.7", **slice_facts(z))
    assert read_scan(InputFile.at(tmp_path), scan.grid).grid.shape == (3, 2, 5)
    with pytest.raises(InputError, match="holds 2 image series"):
        read_scan(InputFile.at(tmp_path))


def test_a_field_along_the_patients_axes_is_written_without_interpolation(tmp_path):
    grid = Grid(np.array([9.0, 8, 7]), np.diag([-1.0, -2, 3]), (4, 5, 6))
    field = Field(grid, np.random.default_rng(0).normal(size=(4, 5, 6, 3)).astype(np.float32))
    series = Series(new_uid(), new_uid(), grid, [])
    write_registration(
        tmp_path / "reg.dcm", Study(), field, series, series._replace(frame=new_uid()), 1
    )
    points = grid.to_world(np.random.default_rng(1).uniform(0, 3, (50, 3)))
    read = read_registration(InputFile.at(tmp_path / "reg.dcm"), Hints())
    assert read.to_source(points) == pytest.approx(field.map(points), abs=1e-5)


def test_pictures_that_are_no_slices_are_left_out_of_a_scan(tmp_path):
    for z in range(4):
        write_ct(tmp_path / f"{z}.dcm", [z], **slice_facts(z))
    coronal = slice_facts(9) | {"ImageOrientationPatient": [1, 0, 0, 0, 0, -1]}
    write_ct(tmp_path / "0-coronal.dcm", [9], **coronal)
    write_ct(tmp_path / "scout.dcm", [7], ImageType=["ORIGINAL", "LOCALIZER"], **slice_facts(7))
    write_ct(tmp_path / "capture.dcm", [5], ImageType=["DERIVED", "SCREEN SAVE"], **slice_facts(5))
    for page, series in enumerate(["1.2.5", "1.2.9", "1.2.9", "1.2.9"]):
        write_ct(tmp_path / f"report-{page}.dcm", [0], series)
    scan = read_scan(file := InputFile.at(tmp_path))
    assert scan.values[0, 0].tolist() == [0, 10, 20, 30]
    assert scan.grid.axes.tolist() == np.diag([1, 2, 1]).tolist()
    assert "1 image(s) of the series differ" in file.warnings[0]


@pytest.mark.parametrize("compressor", ["JPEG", "JPEG2000"])
@pytest.mark.parametrize("dtype", [np.int16, np.uint16])
def test_a_series_that_gdcm_compressed_is_read_exactly(tmp_path, compressor, dtype):
    stored = np.random.default_rng(0).integers(-1000 * (dtype is np.int16), 3000, (3, 40, 48))
    for k, plane in enumerate(stored):
        image, path = sitk.GetImageFromArray(plane[None].astype(dtype)), tmp_path / f"{k}.dcm"
        image.SetMetaData("0008|0060", "CT")
        sitk.WriteImage(image, path, useCompression=True, compressor=compressor)
        dataset = pydicom.dcmread(path)
        assert dataset.file_meta.TransferSyntaxUID.is_compressed
        dataset.SeriesInstanceUID, dataset.FrameOfReferenceUID = "1.2.5", "1.2.3"
        dataset.ImagePositionPatient = [0, 0, k]
        dataset.save_as(path)
    assert np.array_equal(read_scan(InputFile.at(tmp_path)).values.T, stored)
