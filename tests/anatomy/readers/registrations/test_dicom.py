"""DICOM registrations: which item belongs to which scan, and what a deformation means."""

import numpy as np
import pytest

from phantomfit_anatomy.grid import move_points
from phantomfit_anatomy.readers.dicom.datasets import MAX_BYTES
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.registrations import Hints, read_registration
from phantomfit_anatomy.readers.structures import ScanIdentity
from phantomfit_anatomy.readers.transforms import read_transform
from phantomfit_common.errors import InputError
from tests.anatomy.writers import (
    EULER,
    item,
    matrix_of,
    registered,
    save_dicom,
    write_deformation,
)

STILL, MOVE, OTHER = np.eye(4), matrix_of(EULER), np.eye(4) + 7 * np.eye(4, k=3)
BACK = np.linalg.inv(MOVE)


def scan(text):
    """A frame, then images: "1 11 12". A dash is no frame."""
    frame, *images = text.split()
    return ScanIdentity(None if frame == "-" else frame, frozenset(images))


def transform(folder, items, source, target, **more):
    """Through a registration whose own frame is 2."""
    sequence = [registered(m, scan(text).frame, scan(text).uids) for text, m in items]
    path = save_dicom(
        folder / "a.dcm", "REG", FrameOfReferenceUID="2", RegistrationSequence=sequence, **more
    )
    file = InputFile.at(path)
    return read_transform(file, scan(source), scan(target)), file.warnings


@pytest.mark.parametrize(
    ("items", "source", "target", "expected"),
    [
        ([("2", STILL), ("1", MOVE)], "1", "2", MOVE),
        ([("2", STILL), ("1", MOVE)], "2", "1", BACK),
        ([("2", STILL), ("1", MOVE)], "-", "-", MOVE),
        ([("2", STILL), ("1", MOVE)], "2", "-", BACK),
        ([("2", STILL), ("1", MOVE)], "-", "1", BACK),
        ([("2", STILL), ("1", STILL)], "1", "2", STILL),
        ([("1", MOVE)], "-", "-", MOVE),
        ([("1", MOVE), ("3", OTHER)], "1", "3", np.linalg.inv(OTHER) @ MOVE),
        ([("2", STILL), ("2", MOVE)], "2", "2", MOVE),
        ([("2", MOVE)], "2", "2", MOVE),
        ([("2 21", STILL), ("2 22", MOVE)], "2 21", "2 22", BACK),
        ([("- 21", STILL), ("- 11", MOVE)], "1 11 12", "2 21", MOVE),
        ([("- 21", STILL), ("- 11", MOVE)], "2 21", "1 11", BACK),
        ([("2", STILL), ("1 11", MOVE), ("1 12", OTHER)], "1 12", "2", OTHER),
    ],
)
def test_each_matrix_applies_to_its_own_scan(tmp_path, items, source, target, expected):
    found, warnings = transform(tmp_path, items, source, target)
    assert np.allclose(found, expected, atol=1e-4)
    assert warnings == []


@pytest.mark.parametrize(
    ("items", "both"),
    [
        ([("2", STILL), ("1", MOVE)], "2"),
        ([("2", STILL), ("1", MOVE)], "1"),
        ([("1", MOVE)], "2"),
        ([("2 21", STILL), ("2 22", MOVE)], "2 21"),
        ([("- 21", STILL), ("- 11", MOVE)], "2 21"),
    ],
)
def test_contours_that_were_carried_over_already_are_not_moved_again(tmp_path, items, both):
    found, warnings = transform(tmp_path, items, both, both)
    assert np.array_equal(found, STILL)
    assert "share one frame" in warnings[0]


def test_an_items_images_are_matched_to_the_series_that_a_scan_names(tmp_path):
    series = item(
        SeriesInstanceUID="10", ReferencedInstanceSequence=[item(ReferencedSOPInstanceUID="11")]
    )
    items = [("2", STILL), ("- 11", MOVE)]
    found, _ = transform(tmp_path, items, "1 10", "2", ReferencedSeriesSequence=[series])
    assert np.allclose(found, MOVE, atol=1e-4)
    with pytest.raises(InputError, match="registers other scans"):
        transform(tmp_path, items, "1 10", "2")


def test_three_scans_with_nothing_to_choose_by_are_refused(tmp_path):
    with pytest.raises(InputError, match="just two scans"):
        transform(tmp_path, [("2", STILL), ("1", MOVE), ("3", OTHER)], "-", "2")


def test_a_deformation_is_added_between_its_two_matrices(tmp_path):
    vectors = np.zeros((4, 5, 6, 3)) + [0, 0, 1] * np.arange(4)[:, None, None, None]
    vectors[3, 4, 5] = np.nan
    file = InputFile.at(write_deformation(tmp_path / "a.dcm", vectors, MOVE, OTHER))
    points = np.array([[3.0, 4, 5], [15, 8, 2], [29, 39, 49], [0, 0, 70]])
    ends = move_points(move_points(points, MOVE) + points[:, :1] * [0, 0, 0.1], OTHER)
    found = read_registration(file)
    assert np.allclose(found.to_source(points)[:2], ends[:2], atol=1e-3)
    assert np.isnan(found.to_source(points)[2:]).all()
    assert np.allclose(found.to_target(ends[:2]), points[:2], atol=0.01)
    assert read_registration(file, Hints(source=scan("2"), target=scan("1"))).forward
    with pytest.raises(InputError, match="registers other scans"):
        read_registration(file, Hints(source=scan("3")))
    with pytest.raises(InputError, match="no rigid transform"):
        read_transform(file, "1", "2")


def test_a_deformation_on_a_cts_grid_is_read(tmp_path):
    path = write_deformation(tmp_path / "a.dcm", (512, 512, 135), MOVE)
    assert path.stat().st_size > MAX_BYTES
    points = np.array([[100.0, 200, 300]])
    found = read_registration(InputFile.at(path)).to_source(points)
    assert np.allclose(found, move_points(points, MOVE), atol=1e-3)
