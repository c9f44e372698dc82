"""Every type of contour, compressed segmentations, and folders of several series."""

import struct
import zlib

import numpy as np
import pydicom
import pytest
from pydicom.encaps import encapsulate
from pydicom.uid import UID, JPEGLosslessSV1, RLELossless

from phantomfit_anatomy.grid import Grid, Mask
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.formats import read_image
from phantomfit_anatomy.readers.structures import ScanIdentity, describe
from phantomfit_common.errors import InputError
from tests.anatomy import writers
from tests.anatomy.writers import circle, item, read, write_rtstruct, write_series

# Each ends on its first point.
CYLINDER = [circle(20, z)[[*range(90), 0]] for z in range(0, 24, 2)]


@pytest.mark.parametrize(
    ("kinds", "warning"),
    [
        (["CLOSED_PLANAR", *["INTERPOLATED_PLANAR"] * 5], ""),
        (["CLOSED_PLANAR", "OPEN_PLANAR"], ""),
        ("OPEN_PLANAR", ""),
        ("closed_planar", ""),
        ("PAINTED", "unknown type PAINTED"),
    ],
)
def test_every_outline_counts_whatever_it_is_called(tmp_path, monkeypatch, kinds, warning):
    monkeypatch.setattr(pydicom.config.settings, "writing_validation_mode", pydicom.config.IGNORE)
    contents = read(write_rtstruct(tmp_path / "rs", {"a": CYLINDER}, kinds={"a": kinds}))
    assert describe(contents.find("a")).volume_cc == pytest.approx(np.pi * 4 * 2.4, rel=0.003)
    assert [warning in it for it in contents.file.warnings] == [True] * bool(warning)


def runs(data):
    """One segment of RLE, in which each byte is a run of its own."""
    return struct.pack("<II56x", 1, 64) + b"".join(bytes([0, value]) for value in data)


def bits(frame):
    return np.packbits(frame, bitorder="little").tobytes()


PACKINGS = {
    "runs of bytes": (RLELossless, lambda frame: runs(bits(frame))),
    "runs of pixels": (RLELossless, lambda frame: runs(frame.astype("u1").tobytes())),
    "deflated": ("1.2.840.10008.1.2.8.1", lambda frame: zlib.compress(bits(frame), wbits=-15)),
    "plain": ("1.2.840.10008.1.2.1.98", bits),
}
SPECKLED = Mask(
    Grid(np.zeros(3), np.diag([1.0, 2, 3]), (13, 9, 4)),
    np.random.default_rng(0).random((13, 9, 4)) < 0.5,
)


def packed_segmentation(path, syntax, pack):
    dataset = pydicom.dcmread(writers.write_seg(path, {"a": SPECKLED}))
    dataset.PixelData = encapsulate([pack(frame) for frame in SPECKLED.voxels.T[::-1]])
    dataset["PixelData"].VR, dataset["PixelData"].is_undefined_length = "OB", True
    dataset.file_meta.TransferSyntaxUID = UID(syntax)
    dataset.save_as(path, implicit_vr=False, little_endian=True, force_encoding=True)
    return path


@pytest.mark.parametrize("packing", PACKINGS)
def test_compressed_frames_of_one_bit_a_pixel(tmp_path, packing):
    syntax, pack = PACKINGS[packing]
    mask = read(packed_segmentation(tmp_path / "seg", syntax, pack)).find("a").region(None)
    assert np.array_equal(mask.points(), SPECKLED.points())
    short = packed_segmentation(tmp_path / "seg", syntax, lambda frame: pack(frame[:1]))
    with pytest.raises(InputError, match="truncated or damaged"):
        read(short).find("a").region(None)


def test_a_segmentation_that_cannot_be_read_says_why(tmp_path):
    path = packed_segmentation(tmp_path / "seg", JPEGLosslessSV1, bits)
    with pytest.raises(InputError, match="cannot be unpacked from JPEG Lossless"):
        read(path).find("a").region(None)
    dataset = pydicom.dcmread(writers.write_seg(path, {"a": SPECKLED}))
    dataset.PerFrameFunctionalGroupsSequence[2].PixelMeasuresSequence = [item(PixelSpacing=[5, 5])]
    dataset.save_as(path)
    with pytest.raises(InputError, match="frames differ"):
        read(path)


WHOLE = Grid(np.array([-30.0, -30, -4]), np.diag([1.0, 1, 2]), (60, 60, 16))
PART = Grid(np.array([-30.0, -30, 10]), np.eye(3), (60, 60, 20))


def test_of_several_series_the_one_that_was_drawn_on_is_taken(tmp_path):
    write_series(tmp_path, PART, series="1.1")
    write_series(tmp_path, WHOLE, series="1.2")
    localiser = Grid(np.zeros(3), np.eye(3)[[0, 2, 1]], (9, 9, 99))
    write_series(tmp_path, localiser, slices=[98], series="1.2")
    (tmp_path / "cut").write_bytes(bytes(128) + b"DICM\2\0\x10\0SQ\0\0\xff\xff\xff\xff")
    contents = read(write_rtstruct(tmp_path / "rs", {"a": CYLINDER}, series="1.2").parent)
    assert np.allclose(contents.grid.corners(), WHOLE.corners())
    with pytest.raises(InputError, match="but CT of 20 slices, CT of 16 slices"):
        read_image(InputFile.at(tmp_path), ScanIdentity("1.2.3"))


def test_a_series_is_found_in_a_subfolder_by_one_of_its_images(tmp_path):
    write_series(tmp_path, PART, series="1.1")
    write_series(tmp_path / "below", WHOLE, series="1.2")
    grid, uids = read_image(InputFile.at(tmp_path), ScanIdentity("1.2.3", frozenset(["1.2.5"])))
    assert (grid.shape, "1.2" in uids) == (WHOLE.shape, True)


def test_an_enhanced_image_is_a_series_in_one_file(tmp_path):
    dataset = pydicom.dcmread(writers.write_seg(tmp_path / "mr", {"a": SPECKLED}))
    dataset.Modality = "MR"
    dataset.save_as(tmp_path / "mr")
    grid, _ = read_image(InputFile.at(tmp_path / "mr"), ScanIdentity())
    assert np.allclose(grid.corners(), SPECKLED.grid.corners())
