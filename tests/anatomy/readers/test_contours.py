"""The faults that converters of DICOM contours are known for."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.path import Path as Outline
from pydicom.uid import DeflatedExplicitVRLittleEndian, ExplicitVRLittleEndian
from scipy import ndimage
from scipy.spatial.transform import Rotation

from phantomfit_anatomy.grid import Grid, Mask
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.formats import read_image_grid
from phantomfit_anatomy.readers.raster import fill_polygons
from phantomfit_anatomy.readers.structures import describe
from tests.anatomy.writers import circle, read, write_rtstruct, write_seg, write_series

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=80)
PLANES = np.arange(0.0, 20, 2)


@pytest.fixture
def drawn(tmp_path):
    """Writes one structure, and returns its mask and the warnings."""

    def draw(contours, kind="CLOSED_PLANAR", **options):
        path = write_rtstruct(tmp_path / "rs", {"a": contours}, kinds={"a": kind}, **options)
        contents = read(path)
        mask = contents.find("a").region(None)
        assert describe(contents.find("a")).volume_cc == pytest.approx(mask.volume_cc, rel=0.02)
        return mask, contents.file.warnings

    return draw


def disc_cc(radius, height):
    return pytest.approx(np.pi * radius**2 * height / 1000, rel=0.015)


def keyhole(z):
    outer, inner = circle(20, z), circle(10, z)
    return np.vstack([outer, outer[:1], inner[:1], inner[::-1]])


@pytest.mark.parametrize(
    ("plane", "kind"),
    [
        (lambda z: [circle(20, z), circle(10, z)], "CLOSED_PLANAR"),
        (lambda z: [circle(10, z)[::-1], circle(20, z)], "CLOSED_PLANAR"),
        (lambda z: [circle(20, z), circle(10, z)], "CLOSEDPLANAR_XOR"),
        (lambda z: [keyhole(z)], "CLOSED_PLANAR"),
    ],
    ids=["nested", "nested and reversed", "xor", "keyhole"],
)
def test_a_ring_keeps_its_hole(drawn, plane, kind):
    mask, _ = drawn([contour for z in PLANES for contour in plane(z)], kind)
    assert mask.volume_cc == disc_cc(np.sqrt(300), 20)
    around = np.vstack([circle(15, 8), circle(5, 8)])
    assert mask.contains(around).tolist() == [True] * 90 + [False] * 90


def test_an_island_in_a_hole_and_repeated_or_overlapping_contours_are_inside(drawn):
    mask, _ = drawn([circle(radius, z) for z in PLANES for radius in (20, 20, 12, 5)])
    assert mask.volume_cc == disc_cc(np.sqrt(400 - 144 + 25), 20)
    mask, _ = drawn([circle(10, z, (x, 0)) for z in PLANES for x in (-5, 5)])
    assert mask.contains(np.array([[0.0, 0, 8], [-12, 0, 8], [12, 0, 8]])).all()


@pytest.mark.parametrize("degrees", [(6, 0, 0), (25, -35, 10), (90, 0, 0), (0, 90, 0), (180, 0, 0)])
def test_tilted_planes_lose_no_slices(drawn, degrees):
    turn, shift = Rotation.from_euler("xyz", degrees, degrees=True), [-60, -200, -800]
    mask, warnings = drawn([(turn.apply(circle(20, z)) + shift).round(2) for z in PLANES])
    assert mask.volume_cc == disc_cc(20, 20)
    assert mask.contains(turn.apply(np.vstack([circle(18.5, z) for z in PLANES])) + shift).all()
    assert warnings == []


@pytest.mark.parametrize(
    ("planes", "extent"),
    [
        ([0, 2, 4, 8, 10, 12], (-1, 13)),
        ([0, 4, 6, 8, 14, 16, 18], (-1, 19)),
        ([0, 1, 2, 3, 8, 13, 18], (-0.5, 20.5)),
        ([0, 2.5, 5, 8, 11, 14, 15.25, 16.5], (-1.25, 17.125)),
    ],
)
def test_uneven_or_missing_slices_do_not_shift_contours(drawn, planes, extent):
    # Each plane's disc lies elsewhere, so that a contour on the wrong slice shows.
    centres = np.array([[25.0 * n, 0, z] for n, z in enumerate(planes)])
    order = np.random.default_rng(0).permutation(len(planes))
    mask, _ = drawn([circle(10, z, (x, y)) for x, y, z in centres[order]])
    pairs = np.array([[[x, 0, z] for z in planes] for x, _, _ in centres])
    assert np.array_equal(mask.contains(pairs), np.eye(len(planes)))
    z, half = mask.points()[:, 2], mask.grid.spacing[2] / 2
    assert (z.min() - half, z.max() + half) == pytest.approx(extent, abs=0.01)
    assert mask.volume_cc == disc_cc(10, np.ptp(extent))


def test_a_missing_slice_is_filled_with_a_warning_but_two_pieces_stay_apart(drawn):
    mask, warnings = drawn([circle(10, z) for z in (0, 2, 6, 8, 20, 22, 60)])
    assert ndimage.label(mask.voxels)[1] == 3
    assert mask.volume_cc == disc_cc(10, 10 + 4 + 2)
    assert "filled 1 gap" in warnings[0]


def test_contours_of_one_or_two_points_give_a_warning(drawn):
    stray = [circle(10, 4)[:1], circle(10, 31)[:2], np.array([[0, 0, 6], [1, 1, 6], [2, 2, 6]])]
    mask, warnings = drawn([circle(10, z) for z in PLANES] + stray)
    assert mask.volume_cc == disc_cc(10, 20)
    assert "skipped 3 contour(s)" in warnings[0]


def test_a_small_structure_keeps_its_volume(drawn):
    assert drawn([circle(2, z) for z in (0, 1, 2)])[0].volume_cc == disc_cc(2, 3)


@pytest.mark.parametrize(
    "options",
    [
        {"preamble": False},
        {"syntax": ExplicitVRLittleEndian},
        {"syntax": DeflatedExplicitVRLittleEndian},
    ],
)
def test_every_encoding_opens(drawn, options):
    # Over 64 kB of points, which explicit encodings must store as UN.
    mask, _ = drawn([circle(10, z, count=3500) for z in (0, 2)], **options)
    assert mask.volume_cc == disc_cc(10, 4)


def test_an_open_contour_in_pieces_is_joined_in_order(tmp_path):
    line = np.outer(np.arange(9.0), [1, 2, 5])
    pieces = [line[6:][::-1], line[:2], line[2:6]]
    path = write_rtstruct(tmp_path / "rs", {"a": pieces}, kinds={"a": "OPEN_NONPLANAR"})
    assert np.array_equal(read(path).find("a").line, line)


def test_contours_land_on_a_series_with_uneven_slices(tmp_path):
    scanner = Grid(np.array([-30.0, -30, -10]), np.diag([0.8, 0.9, 1.0]), (80, 70, 40))
    write_series(tmp_path, scanner, slices=[*range(0, 20, 2), *range(20, 40, 5)])
    path = write_rtstruct(tmp_path / "rs", {"a": [circle(10, z) for z in (4, 6, 8, 10, 15, 20)]})
    grid = read_image_grid(InputFile.at(tmp_path), "1.2.3")
    mask = read(path).find("a").region(grid)
    assert np.allclose(grid.corners()[[0, -1]], [[-30, -30, -10], [33.2, 32.1, 25]])
    assert np.allclose(mask.grid.axes, grid.axes)
    assert mask.points().mean(axis=0) == pytest.approx([0, 0, 12.75], abs=0.3)


@pytest.mark.parametrize("kind", ["BINARY", "FRACTIONAL", "LABELMAP"])
@pytest.mark.parametrize("declare_spacing", [True, False])
def test_a_segmentation_keeps_every_voxel_and_its_empty_slices(tmp_path, kind, declare_spacing):
    axes = Rotation.from_rotvec([0.2, 0.1, -0.4]).as_matrix() * [0.7, 1.1, -2.5]
    grid = Grid(np.array([5.0, -100, 30]), axes, (7, 5, 9))  # 35 bits: frames start mid-byte
    labels = np.random.default_rng(0).integers(0, 3, grid.shape)
    labels[:, :, [0, 3, 4]] = 0
    masks = {"one": Mask(grid, labels == 1), "two": Mask(grid, labels == 2)}
    contents = read(write_seg(tmp_path / "seg", masks, kind, declare_spacing=declare_spacing))
    for name, mask in masks.items():
        found = contents.find(name).region(None)
        assert np.array_equal(found.on(grid).voxels, mask.voxels)
        assert found.volume_cc == pytest.approx(mask.volume_cc, rel=1e-4)


@st.composite
def stars(draw):
    """Simple polygons, mostly concave, that may reach beyond a 30 × 24 image."""
    radii = np.array(draw(st.lists(st.floats(2, 18), min_size=3, max_size=25)))
    angles = draw(st.floats(0, 7)) + np.linspace(0, 2 * np.pi, len(radii), endpoint=False)
    centre = np.array([draw(st.floats(-5, 35)), draw(st.floats(-5, 30))])
    return centre, radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


@seeded
@given(stars())
def test_the_rasteriser_agrees_with_another_away_from_the_edges(star):
    polygon = star[0] + star[1]
    filled = fill_polygons([polygon], (30, 24)).ravel()
    centres = np.indices((30, 24)).reshape(2, -1).T
    nudged = np.array(
        [Outline(polygon).contains_points(centres + 1e-6 * np.array(d)) for d in _NUDGES]
    )
    assert filled[nudged.all(axis=0)].all()
    assert not filled[~nudged.any(axis=0)].any()


# The centre itself counts too, since it may lie in a tip that is too narrow for any of the others.
_NUDGES = [(0, 0), (1, 1.3), (1.1, -1), (-1.2, 1), (-1, -1.4)]


@seeded
@given(stars(), st.integers(0, 24))
def test_start_and_winding_do_not_matter_and_a_keyhole_is_a_hole(star, start):
    outer, inner = (np.round(4 * (star[0] + scale * star[1])) / 4 for scale in (2.5, 1))
    shape = (30, 24)
    filled = fill_polygons([outer], shape)
    assert np.array_equal(fill_polygons([np.roll(outer, start, axis=0)[::-1]], shape), filled)
    joined = np.vstack([outer, outer[:1], inner[:1], inner[::-1]])
    ring = fill_polygons([outer, inner], shape, exclusive=True)
    assert np.array_equal(fill_polygons([joined], shape), ring)


@seeded
@given(st.integers(1, 19), st.integers(1, 19))
def test_shapes_that_touch_share_no_pixel_and_leave_none_out(x, y):
    corners = np.array([[0, 0], [20, 0], [20, 20], [0, 20]], float)
    fan = [np.array([corners[n - 1], corners[n], [x, y]]) for n in range(4)]
    assert (sum(fill_polygons([part], (20, 20)).astype(int) for part in fan) == 1).all()
