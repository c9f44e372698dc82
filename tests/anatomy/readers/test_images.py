"""Image formats against ITK, and files that are cut short or claim too much."""

import bz2
import gzip
import struct
import tracemalloc
import zlib

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from pydicom.uid import DeflatedExplicitVRLittleEndian
from scipy.spatial.transform import Rotation

from phantomfit_anatomy.grid import Grid, Mask
from phantomfit_anatomy.readers.dicom import datasets
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.formats import read_contents
from phantomfit_anatomy.readers.structures import describe
from phantomfit_common.errors import InputError
from tests.anatomy import writers
from tests.anatomy.writers import itk_image, read

AXES = Rotation.from_rotvec([0.3, -2.0, 0.9]).as_matrix() * [0.8, 1.1, -2.5]
GRID = Grid(np.array([12.0, -80, 33]), AXES, (9, 8, 7))
LABELS = np.random.default_rng(0).choice(np.array([0, 1, 7], np.uint8), GRID.shape)
SEVEN = Mask(GRID, LABELS == 7)


def write(path, values=LABELS, compress=False):
    sitk.WriteImage(itk_image(GRID, values), path, compress)
    return path


def assert_same(path):
    contents = read(path)
    assert [structure.name for structure in contents.structures] == ["1", "7"]
    assert np.allclose(contents.find(7).region(None).points(), SEVEN.points(), atol=1e-3)


def patch(path, offset, layout, *values):
    data = bytearray(path.read_bytes())
    struct.pack_into(layout, data, offset, *values)
    path.write_bytes(data)
    return path


def nrrd(path, data, **fields):
    fields = {"type": "uchar", "sizes": "9 8 7", "encoding": "raw", **fields}
    *axes, origin = (f"({','.join(map(str, v))})" for v in (*AXES.T, GRID.origin))
    fields = {"space": "LPS", "space directions": " ".join(axes), "space origin": origin, **fields}
    header = "".join(f"{key}: {value}\r\n" for key, value in fields.items())
    path.write_bytes(f"NRRD0004\r\n{header}\r\n".encode() + data)
    return path


@pytest.mark.parametrize("suffix", ["nii", "nii.gz", "nrrd", "nhdr", "mha", "mhd"])
def test_every_format_and_voxel_type_that_itk_writes(tmp_path, suffix):
    for n, dtype in enumerate(["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8"]):
        assert_same(write(tmp_path / f"{dtype}.{suffix}", LABELS.astype(dtype), n % 3 == 0))


def test_nifti_by_qform_alone_with_scaled_values_in_metres(tmp_path):
    assert_same(patch(write(tmp_path / "qform.nii"), 254, "<h", 0))
    assert_same(patch(write(tmp_path / "scaled.nii", 2 * LABELS + 10), 112, "<2f", 0.5, -5))
    sform = np.column_stack([AXES, GRID.origin]) * [[-1], [-1], [1]] / 1000
    path = patch(write(tmp_path / "metres.nii"), 280, "<12f", *sform.ravel())
    assert_same(patch(patch(path, 123, "B", 1), 252, "<h", 0))


def test_big_endian_nifti_2_in_several_gzip_members(tmp_path):
    path = tmp_path / "two.NII.gz"
    path.write_bytes(bytes(544) + LABELS.astype(">i2").tobytes(order="F"))
    patch(path, 0, ">i8shh8q", 540, b"n+2\0\r\n\x1a\n", 4, 16, 4, *GRID.shape, 1, 1, 1, 1)
    patch(patch(path, 168, ">q", 544), 344, ">2i", 0, 1)
    patch(path, 400, ">12d", *(np.column_stack([AXES, GRID.origin]) * [[-1], [-1], [1]]).ravel())
    data = path.read_bytes()
    path.write_bytes(gzip.compress(data[:100]) + gzip.compress(data[100:]))
    assert_same(path)


def test_nrrd_as_other_programs_write_it(tmp_path):
    path, raw = tmp_path / "a.nrrd", LABELS.tobytes(order="F")
    assert_same(nrrd(path, bz2.compress(raw), encoding="bzip2"))
    assert_same(nrrd(path, " ".join(map(str, raw)).encode(), encoding="ascii"))
    assert_same(nrrd(path, b"title\nxx" + raw, **{"line skip": 1, "byte skip": 2}))
    assert_same(nrrd(path, b"xxxxx" + raw, **{"byte skip": -1}))
    wide = LABELS.astype(">u2").tobytes(order="F")
    assert_same(nrrd(path, wide, type="unsigned short int", endian="big"))


@pytest.mark.parametrize("space", ["left-posterior-superior", "right-anterior-superior"])
def test_ras_and_lps_land_in_the_same_place(tmp_path, space):
    path = writers.write_slicer(tmp_path / "a.seg.nrrd", {"Blåse: full": SEVEN}, space)
    found = read(path).find("blåse: full").region(None)
    assert np.allclose(found.points(), SEVEN.points(), atol=1e-3)


def test_fractions_and_scans(tmp_path):
    soft = np.where(LABELS == 7, 0.6, np.where(LABELS == 1, 0.4, np.nan))
    contents = read(write(tmp_path / "soft.nrrd", soft))
    assert contents.find(1).region(None).volume_cc == pytest.approx(SEVEN.volume_cc)
    assert "fractions" in contents.file.warnings[0]
    with pytest.raises(InputError, match="nearest neighbour"):
        read(write(tmp_path / "blurred.nrrd", LABELS * 0.9))
    with pytest.raises(InputError, match="a scan"):
        read(write(tmp_path / "scan.nrrd", np.arange(504.0).reshape(GRID.shape)))


def undefined_lengths(path):
    dataset = pydicom.dcmread(path)
    for element in dataset.iterall():
        if element.VR == "SQ":
            element.is_undefined_length = True
            for entry in element.value:
                entry.is_undefined_length_sequence_item = True
    dataset.save_as(path)
    return path


CONTOURS = {name: [writers.circle(9, z, count=8) for z in (0, 2)] for name in "ab"}
BOX = Mask(GRID, np.ones(GRID.shape, bool))
WRITERS = {
    **dict.fromkeys(["a.nii", "a.nii.gz", "a.nrrd", "a.mha"], write),
    **dict.fromkeys(["z.nrrd", "z.mha"], lambda path: write(path, compress=True)),
    "rs.dcm": lambda path: writers.write_rtstruct(path, CONTOURS),
    "bare.dcm": lambda path: writers.write_rtstruct(path, CONTOURS, preamble=False),
    "open.dcm": lambda path: undefined_lengths(writers.write_rtstruct(path, CONTOURS)),
    "rp.dcm": lambda path: writers.write_plan(path, {"a": 9 * np.eye(3), "b": np.eye(3)}),
    "seg.dcm": lambda path: writers.write_seg(path, {"a": SEVEN}),
    "a.stl": lambda path: writers.write_stl(path, *writers.triangles_of(BOX)),
    "text.stl": lambda path: writers.write_text_stl(path, *writers.triangles_of(BOX)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_anywhere_is_refused(tmp_path, name, capfd):
    path = WRITERS[name](tmp_path / name)
    data = path.read_bytes()
    assert read(path).structures
    for size in np.linspace(0, len(data) - (8 if name == "text.stl" else 1), 60).astype(int):
        path.write_bytes(data[:size])
        with pytest.raises(InputError, match=name):
            read(path)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("name", [name for name in WRITERS if "stl" not in name])
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path, name):
    path = WRITERS[name](tmp_path / name)
    data, rng = np.frombuffer(path.read_bytes(), np.uint8), np.random.default_rng(1)
    refused = 0
    for _ in range(40):
        damaged = data.copy()
        damaged[rng.integers(0, len(data), 3)] = rng.choice([0, 45, 57, 101, 127, 255], 3)
        path.write_bytes(damaged.tobytes())
        try:
            [describe(structure) for structure in read(path).structures]
        except InputError:
            refused += 1
    assert refused


def test_large_claims_cost_no_memory(tmp_path):
    cut = zlib.compressobj(1, wbits=31)
    zeros = b"".join(cut.compress(bytes(2**20)) for _ in range(140))
    files = {
        patch(write(tmp_path / "a.nii"), 42, "<3h", 30000, 30000, 30000): "limit of 268,435,456",
        nrrd(tmp_path / "b.nrrd", b"", sizes="600 600 600", type="double"): "limit of 768 MB",
        nrrd(tmp_path / "c.nrrd", b"1", sizes="600 600 600"): "truncated",
        nrrd(tmp_path / "d.nrrd", zeros, sizes="600 600 600", encoding="gzip"): "truncated",
        patch(WRITERS["a.stl"](tmp_path / "e.stl"), 80, "<I", 2**32 - 1): "truncated",
    }
    tracemalloc.start()
    try:
        for path, cause in files.items():
            with pytest.raises(InputError, match=cause):
                read(path)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_dicom_that_unpacks_or_rasterises_beyond_the_limits_is_refused(tmp_path, monkeypatch):
    far = [writers.circle(40_000, z) for z in (0, 2)]
    with pytest.raises(InputError, match="limit"):
        read(writers.write_rtstruct(tmp_path / "far", {"a": far})).find("a").region(None)
    monkeypatch.setattr(datasets, "MAX_BYTES", 2**20)
    options = {"syntax": DeflatedExplicitVRLittleEndian, "EncapsulatedDocument": bytes(2**21)}
    with pytest.raises(InputError, match="unpacks to more"):
        read(writers.write_rtstruct(tmp_path / "packed", CONTOURS, **options))


@pytest.mark.parametrize("suffix", ["nhdr", "mhd"])
@pytest.mark.parametrize(
    "way", ["../a.raw", "..\\a.raw", "absolute", pytest.param("link", marks=pytest.mark.posix)]
)
def test_a_detached_header_cannot_leave_its_folder(tmp_path, suffix, way):
    (root := tmp_path / "upload").mkdir()
    header = write(root / f"a.{suffix}")
    outside = (root / "a.raw").rename(tmp_path / "a.raw")
    if way == "link":
        (root / "a.raw").symlink_to(outside)
    else:
        name = str(outside) if way == "absolute" else way
        header.write_text(header.read_text(encoding="utf-8").replace("a.raw", name))
    assert_same(header)
    with pytest.raises(InputError, match=f"^a.{suffix}: .* outside the case's folder"):
        read_contents(InputFile.at(header, root))


def test_surfaces_keep_cavities_follow_slicers_note_and_must_be_closed(tmp_path):
    voxels = np.ones((20, 12, 8), bool)
    voxels[5:10, 4:8, 3:5] = False
    hollow = Mask(Grid(np.array([10.0, 20, 30]), np.eye(3), voxels.shape), voxels)
    points, faces = writers.triangles_of(hollow)
    ras = writers.write_stl(tmp_path / "a.stl", points * [-1, -1, 1], faces, b"Slicer. SPACE=RAS")
    text = writers.write_text_stl(tmp_path / "b.STL", points, faces)
    obj = writers.write_obj(tmp_path / "c.obj", {"one": (points, faces)})
    for path in (ras, text, obj):
        (structure,) = read(path).structures
        assert np.array_equal(structure.region(hollow.grid).points(), hollow.points())
        assert structure.region(None).volume_cc == pytest.approx(hollow.volume_cc, rel=0.03)
    with pytest.raises(InputError, match="not a closed surface: 3 edges"):
        read(writers.write_stl(tmp_path / "d.stl", points, faces[1:])).structures[0].region(None)
