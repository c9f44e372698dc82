"""Files other than DICOM lose their free text, and read as before."""

import gzip
import json
import shutil

import h5py
import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

from phantomfit_anatomy.grid import Grid, Mask
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.images.headers import read_header
from phantomfit_anatomy.readers.landmarks import read_landmarks
from phantomfit_anatomy.readers.registrations import Hints, read_registration
from phantomfit_common.errors import InputError
from tests.anatomy import writers
from tests.anatomy.deidentifying.planting import ID, NAME, Cleaned, found_in, refusal
from tests.anatomy.foreign import FOLDER

GRID = Grid(np.array([5.0, -8, 2]), np.diag([2.0, 2, 3]), (10, 11, 12))
MASK = Mask(GRID, np.pad(np.ones((6, 5, 4), bool), [(2, 2), (3, 3), (4, 4)]))
ENDS = json.loads((FOLDER / "points.json").read_text(encoding="utf-8"))
STARTS = np.array(ENDS.pop("starts"))


def assert_clean_and_alike(upload, name):
    assert found_in(upload)
    cleaned = Cleaned(upload)
    assert not found_in(cleaned.folder)
    old, new = (writers.read(it).structures for it in (upload / name, cleaned / name))
    assert [it.name for it in new] == [cleaned.text(it.name) for it in old]
    for before, after in zip(old, new, strict=True):
        if before.line is None:
            assert np.array_equal(after.region(None).points(), before.region(None).points())
        else:
            assert np.array_equal(after.line, before.line)
    return cleaned


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("ending", ["nrrd", "nhdr", "mha", "mhd"])
def test_images_lose_their_key_value_pairs(upload, ending, compressed):
    image = writers.itk_image(GRID, MASK.voxels.astype(np.uint8))
    image.SetMetaData("0010|0010", NAME)
    image.SetMetaData("PatientID", ID)
    sitk.WriteImage(image, upload / f"Zzyzx.{ending}", compressed)
    assert assert_clean_and_alike(upload, f"Zzyzx.{ending}").left_out == 0


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti_loses_its_texts_its_extensions_and_the_name_in_its_gzip_header(upload, kind):
    image = kind(MASK.voxels.astype(np.int16), np.diag([2.0, 2, 3, 1]))
    for field in {"descrip", "aux_file", "intent_name", "db_name"} & set(image.header):
        image.header[field] = b"Quilla"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", ID.encode()))
    with (upload / "mask.nii.gz").open("wb") as file, gzip.GzipFile("Zzyzx", "wb", 1, file) as out:
        out.write(image.to_bytes() + b"Zzyzx")
    path = assert_clean_and_alike(upload, "mask.nii.gz") / "mask.nii.gz"
    assert read_header(InputFile.at(path)).meaning.extended
    assert np.array_equal(nibabel.load(path).get_fdata(), MASK.voxels)


def test_a_segmentation_keeps_its_segments_names(upload):
    path = upload / "Zzyzx.seg.nrrd"
    writers.write_slicer(path, {"Bladder": MASK, "Boost zzyzx": MASK})
    path.write_bytes(path.read_bytes().replace(b"\n", b"\n# Quilla\nSegment0_Tags:=Quilla\n", 1))
    assert assert_clean_and_alike(upload, path.name).text("Bladder") == "Bladder"


@pytest.mark.parametrize("form", ["binary.stl", "text.stl", "text.obj"])
def test_surfaces_keep_only_the_axes_of_their_heading(upload, form):
    path, surface = upload / f"Zzyzx {form}", writers.triangles_of(MASK)
    if form == "binary.stl":
        writers.write_stl(path, *surface, b"Quilla SPACE=RAS")
    elif form == "text.stl":
        writers.write_text_stl(path, *surface)
        path.write_bytes(b"solid Quilla SPACE=RAS\n" + path.read_bytes().partition(b"\n")[2])
    else:
        writers.write_obj(path, {"Rectum zzyzx": surface})
        path.write_text(
            f"# Quilla SPACE=RAS\nmtllib Quilla.mtl\n{path.read_text(encoding='utf-8')}"
        )
    assert_clean_and_alike(upload, path.name)


def test_markups_keep_only_their_points(upload):
    points = [{"position": [0.1, 2, z], "label": "Quilla", "description": ID} for z in (0, 40)]
    markups = [{"name": "Tandem Zzyzx", "coordinateSystem": "RAS", "controlPoints": points}]
    (upload / "Zzyzx.mrk.json").write_text(json.dumps({"markups": markups}))
    assert_clean_and_alike(upload, "Zzyzx.mrk.json")


@pytest.mark.parametrize(
    "text",
    [
        f"# Mrs Müller, {ID}, 8675309, in RAS\nx,y,z\n1.1234567,2,3\n4,5,6e1\n",
        "Name;ID;x (cm);y (cm);z (cm)\nZzyzx;8675309;1,1234567;2;3\nZzyzx;8675309;4;5;-,5\n",
        "# CoordinateSystem = LPS\n1,0.5,2,3,0,0,0,1,1,1,0,Quilla\n2,4,5,6,0,0,0,1,1,1,0,Quilla\n",
    ],
)
def test_tables_keep_only_known_words(upload, text):
    (upload / "line.csv").write_text(text, "utf-16")
    assert_clean_and_alike(upload, "line.csv")


def test_landmarks_keep_their_organs(upload):
    heading = "label,target_x,target_y,target_z,source_x,source_y,source_z"
    (upload / "pairs.csv").write_text(f"{heading}\nBladder,1,2,3,4,5,6\nZzyzx,1,2,3,4,5,7\n")
    cleaned = Cleaned(upload)
    assert not found_in(cleaned.folder)
    assert list(read_landmarks(InputFile.at(cleaned / "pairs.csv"))) == ["all", "bladder"]


def test_a_table_whose_meaning_would_change_is_refused(upload):
    (upload / "line.csv").write_text("x,y,z\n1,2,3\n4,5,86753\n")
    writers.save_dicom(upload / "RP.dcm", "RTPLAN", PatientID="86753")
    assert "line.csv: would be read differently" in refusal(upload)


def test_documents_and_other_data_are_left_out(upload):
    (upload / "notes.txt").write_text("Mrs Zzyzx, 62, had 4 fractions of 7 Gy.\nShe is well.")
    (upload / "elastix.log").write_text('(Transform "Euler")\n(Zzyzx, who')
    (upload / "scan.json").write_text('{"PatientName": "Zzyzx"}')
    (upload / "tool.toml").write_text('patient = "Zzyzx"')
    (upload / "list.csv").write_bytes(b"PK\3\4\0\0\0Zzyzx")
    (upload / "all.tar.gz").write_bytes(gzip.compress(b"Zzyzx"))
    with h5py.File(upload / "data.h5", "w") as root:
        root["name"] = "Zzyzx"
    cleaned = Cleaned(upload)
    assert (cleaned.paths, cleaned.left_out) == ({".": "."}, 7)


def test_a_header_without_its_voxels_is_refused(upload):
    sitk.WriteImage(writers.itk_image(GRID, MASK.voxels.astype(np.uint8)), upload / "Zzyzx.mhd")
    (upload / "Zzyzx.raw").unlink()
    assert refusal(upload).endswith("no such file")


@pytest.fixture(scope="module")
def registrations(tmp_path_factory):
    """The tools' results, with the patient in ANTs' prefix, in comments and in elastix's paths."""
    upload = shutil.copytree(FOLDER, tmp_path_factory.mktemp("foreign") / "Zzyzx")
    for path in list(upload.glob("ants/*")):
        path.rename(path.with_name(path.name.replace("out", "8675309")))
    with h5py.File(upload / "ants/8675309Composite.h5", "a") as root:
        root.attrs["patient"] = "Quilla"
    for path in upload.glob("elastix/*/*"):
        text = path.read_text(encoding="utf-8").replace('"elastix/', '"D:/Quilla/elastix/')
        path.write_text(f'// Quilla\n(FixedImageName "Quilla.nii")\n{text}')
    sitk.WriteTransform(writers.EULER, upload / "rigid.tfm")
    (upload / "rigid.tfm").write_text(
        (upload / "rigid.tfm").read_text(encoding="utf-8") + "# Quilla\n"
    )
    return upload, Cleaned(upload)


@pytest.mark.parametrize("name", [*ENDS, "rigid.tfm", "plastimatch/registration.dcm"])
def test_registrations_take_points_where_they_did(registrations, name):
    upload, cleaned = registrations
    name = name.replace("/out", "/8675309")
    hints = Hints(forward=False, ras=True) if name == "niftyreg/affine.txt" else Hints()
    old, new = (
        read_registration(InputFile.at(it), hints) for it in (upload / name, cleaned / name)
    )
    assert np.array_equal(new.to_source(STARTS), old.to_source(STARTS))
    assert (new.forward, len(new.file.warnings)) == (old.forward, len(old.file.warnings))


def test_registrations_lose_the_patient_and_velocities_are_still_refused(registrations):
    cleaned = registrations[1]
    assert not found_in(cleaned.folder)
    with pytest.raises(InputError, match="velocities"):
        read_registration(InputFile.at(cleaned / "niftyreg/velocities.nii.gz"))
