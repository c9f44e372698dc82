"""A case's pairs of points: the user's landmarks, and matches of its images."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from phantomfit_anatomy.case import Case
from phantomfit_anatomy.case.archive import case_digest, case_from_bytes, case_to_bytes
from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.case.image_matching.pairs import match_scans
from phantomfit_anatomy.grid import Grid, Mask, move_points
from phantomfit_anatomy.point_pairs import PointPairs
from phantomfit_anatomy.scan import Scan
from phantomfit_anatomy.writers.images import write_image
from phantomfit_common.errors import InputError

GRID = Grid(np.array([-48.0, -48, -48]), np.diag([1.5, 1.5, 2.0]), (65, 65, 49))
POINTS = GRID.to_world(np.moveaxis(np.indices(GRID.shape), 0, -1))
CENTRES = {"bladder": np.array([0, -13, 0]), "vagina_uterus": np.array([0, 11, 0])}
TANDEM = np.array([[0.0, 11, -20], [0, 11, 12]])
COUCH = np.eye(4)
COUCH[:3, 3] = [30, -20, 100]
HEADING = "target_x,target_y,target_z,source_x,source_y,source_z"


def to_source(points):
    """The true motion, of up to 11 mm."""
    return points + np.exp(-np.sum(points**2, -1, keepdims=True) / 60**2) * np.array([3, -5, 9])


def organs_at(points):
    return {it: np.linalg.norm(points - centre, axis=-1) < 11 for it, centre in CENTRES.items()}


def ct_at(points, texture_seed, noise_seed, grain=40.0):
    texture = ndimage.gaussian_filter(
        np.random.default_rng(texture_seed).normal(size=(60,) * 3), 1.2
    )
    values = ndimage.map_coordinates(texture, np.moveaxis(points / 2 + 30, -1, 0), order=1)
    values = -80 + grain * values / texture.std() + 120 * np.any([*organs_at(points).values()], 0)
    return np.float32(values + np.random.default_rng(noise_seed).normal(0, 8, values.shape))


@cache
def case():
    source, target = (
        {organ: Mask(GRID, it) for organ, it in organs_at(points).items()}
        for points in (POINTS, to_source(POINTS))
    )
    return Case(source, target, TANDEM, transform=COUCH)


def source_scan(texture_seed=0, **more):
    return Scan(GRID.moved(np.linalg.inv(COUCH)), ct_at(POINTS, texture_seed, 1, **more), "CT")


def target_values(**more):
    """It has an applicator, gas and packing that the source lacks."""
    values = ct_at(to_source(POINTS), 0, 2, **more)
    values[np.hypot(POINTS[..., 0], POINTS[..., 1] - 11) < 3] = 3000
    values[np.linalg.norm(POINTS - [22, 15, 0], axis=-1) < 8] = -900
    packing = np.linalg.norm(POINTS - [0, 11, -24], axis=-1) < 11
    values[packing] = np.random.default_rng(3).normal(100, 150, packing.sum())
    return values


def as_mr(values):
    """Fat is bright and the organs dark, and the signal falls from one side to the other."""
    return np.float32((600 - 2.5 * values).clip(0, 1200) * (1 + POINTS[..., 0] / 200))


@pytest.mark.parametrize("modality", ["CT", "MR"])
def test_matches_follow_a_known_motion_past_the_applicator_gas_and_packing(modality):
    values = target_values() if modality == "CT" else as_mr(target_values())
    pairs = match_scans(case(), source_scan(), Scan(GRID, values, modality)).pairs
    misses = pairs.source - to_source(pairs.target)
    assert len(pairs) > 500
    assert np.median(np.linalg.norm(misses, axis=1)) < 0.6
    assert np.mean(pairs.squared_scores(misses) > 16) < 0.01
    assert (
        np.hypot(pairs.target[:, 0], pairs.target[:, 1] - 11)[abs(pairs.target[:, 2]) < 9].min() > 5
    )


@pytest.mark.parametrize(("texture_seed", "grain"), [(7, 40.0), (0, 0.0)])
def test_another_patient_or_a_scan_without_texture_gives_no_matches(texture_seed, grain):
    target = Scan(GRID, target_values(grain=grain), "CT")
    matches = match_scans(case(), source_scan(texture_seed, grain=grain), target)
    assert (len(matches.pairs), matches.share < 0.2) == (0, True)


@pytest.fixture
def read(tmp_path):
    """Reads the case from files, with these further lines."""
    for side, grid in (("source", source_scan().grid), ("target", GRID)):
        masks = getattr(case(), side)
        labels = masks["bladder"].voxels + 2 * masks["vagina_uterus"].voxels
        write_image(tmp_path / f"{side}.nrrd", grid, labels.astype(np.uint8))
    write_image(tmp_path / "source-ct.nrrd", source_scan().grid, source_scan().values)
    write_image(tmp_path / "target-ct.nrrd", GRID, target_values().clip(-400))
    np.savetxt(tmp_path / "line.csv", TANDEM, delimiter=",", header="x,y,z", comments="")
    source, target = (
        f'[{it}]\nfile = "{it}.nrrd"\nimages = "{it}-ct.nrrd"\nbladder = 1\nvagina_uterus = 2\n'
        for it in ("source", "target")
    )
    plain = f'{source}transform = {COUCH.tolist()}\n{target}[applicator]\nfile = "line.csv"\n'

    def read(more="", rows=((1, 2, 3, -29, 22, -95),), warn=None, change=str):
        np.savetxt(tmp_path / "pairs.csv", rows, delimiter=",", header=HEADING, comments="")
        (tmp_path / "case.toml").write_text(change(plain) + more)
        return read_case(tmp_path / "case.toml", warn=warn)

    return read


LANDMARKS = '[landmarks]\nfile = "pairs.csv"\n'


def test_a_case_keeps_its_pairs_and_no_voxels(read):
    found = read(f"{LANDMARKS}sd_mm = 0.5\n[phantom]\nuse_images = true\ncontour_sd_mm = 2")
    stored = case_from_bytes(archive := case_to_bytes(found))
    landmarks, matches = (stored.pairs[stored.pairs.are(it)] for it in ("landmarks", "images"))
    assert landmarks.source == pytest.approx(move_points(np.array([[-29, 22, -95]]), COUCH))
    assert landmarks.precision[0] == pytest.approx(4 * np.eye(3))
    assert np.abs(matches.source - to_source(matches.target)).mean() < 0.4
    assert (stored.contour_sd_mm, case_digest(stored)) == (2, case_digest(found))
    assert len(archive) < 100_000
    assert stored.pairs.is_sound
    without = replace(found, pairs=PointPairs.joined(), contour_sd_mm=None)
    assert case_digest(found) != case_digest(without) == case_digest(read())


@pytest.mark.parametrize(
    ("more", "row", "cause"),
    [
        (LANDMARKS, (1, 2, 3, 1, 2, 3), "landmark 1 lie 106 mm apart"),
        (LANDMARKS, (-29, 22, -195, 1, 2, 3), "no target point within 70 mm"),
        (f"{LANDMARKS}sd_mm = 0", None, "landmarks.sd_mm must be a number from 0.1"),
        ("[landmarks]\nsd_mm = 1", None, "landmarks.file is missing"),
        ("[phantom]\ncontour_sd_mm = nan", None, "contour_sd_mm must be a number"),
        ("[phantom]\nuse_images = 2", None, "use_images must be true or false"),
        (f"{LANDMARKS}[phantom]\nmodel = 2", None, "model 2 takes no landmarks"),
    ],
)
def test_evidence_that_cannot_be_meant_is_refused(read, more, row, cause):
    with pytest.raises(InputError, match=cause):
        read(more, [row or (1, 2, 3, -29, 22, -95)])


def test_matching_needs_both_images(read):
    with pytest.raises(InputError, match=r"needs source\.images and target\.images"):
        read("[phantom]\nuse_images = true", change=lambda it: it.replace("images", "#", 1))


@pytest.mark.parametrize("spoilt", [{"source": np.full((1, 3), np.nan)}, {"kind": np.array([9])}])
def test_pairs_from_an_upload_are_checked(spoilt):
    pairs = PointPairs.of("landmarks", np.zeros((1, 3)), np.ones((1, 3)), np.eye(3))
    assert pairs.is_sound
    assert not replace(pairs, **spoilt).is_sound
    assert not replace(pairs, precision=-pairs.precision).is_sound
