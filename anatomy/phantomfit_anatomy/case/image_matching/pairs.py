"""Matches a case's two scans block by block, from coarse to fine, and keeps the sure matches.

Each stage warps the source by the motion that the earlier ones found. The outlines play no part in
that, so the matches can contradict them.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from phantomfit_anatomy import curve
from phantomfit_anatomy.case import Case
from phantomfit_anatomy.case.image_matching import blocks
from phantomfit_anatomy.case.image_matching.features import Singles, fine_structure, self_similarity
from phantomfit_anatomy.case.image_matching.tissue import TissueScan
from phantomfit_anatomy.distance_maps import surface_points
from phantomfit_anatomy.field import Field
from phantomfit_anatomy.grid import Array, Grid
from phantomfit_anatomy.point_pairs import PointPairs
from phantomfit_anatomy.scan import Scan
from phantomfit_common.cores import side_by_side, spare_threads, threads

# Each stage's voxel size in mm, and the largest shift that it tries, in voxels.
_STAGES = ((3.5, 7), (2.5, 3), (1.75, 2))
_LAST_MM, _LAST_REACH = 1.5, 2
# Detail finer than this is mostly noise. Detail is compared with surroundings this many times as
# wide.
_FINEST_DETAIL_MM, _SURROUNDINGS = 2.0, 1.6
# Pairs are kept up to `_NEAR_MM` from the organs' walls. The target is read `_MARGIN_MM` farther,
# and the source `_MOST_MOTION_MM` farther.
_NEAR_MM, _MARGIN_MM, _MOST_MOTION_MM = 22.0, 14.0, 30.0
_FEWEST_BLOCKS, _MOST_PAIRS = 50, 2500
# A match is sure above this correlation.
_SURE, _SURE_ACROSS_MODALITIES = 0.55, 0.27
# Any two pelvises have edges that look alike. Only the same patient's has the same faint texture,
# so this share of the blocks with the least contrast must match, or no match is believed.
_LEAST_SHARE = 0.35
# A match's precision is this factor times its peak's curvature, divided by about 1 − correlation.
# The errors of single blocks give 34, and eight blocks overlap at any place.
_PRECISION = 34 / 8
# An edge lies a little differently in a CT and an MR, and no number of blocks averages that out.
_SHARE_ACROSS_MODALITIES = 0.25


class Matches(NamedTuple):
    """The matched `pairs`, and the `share` of low-contrast blocks near the organs that matched."""

    pairs: PointPairs
    share: float


class _Blocks(NamedTuple):
    """The correlation `scores` (i, j, k, s) of the blocks whose centres are on `grid`.

    `weighted_centres` (i, j, k, 3) are the centroids of each block's usable structure.
    """

    grid: Grid
    weighted_centres: Array
    scores: Singles


def match_scans(case: Case, source: Scan, target: Scan) -> Matches:
    """Find the same tissue in the case's two scans, each of which lies in its own frame."""
    walls = np.vstack([surface_points(it, 3000) for it in case.target.values()])
    unit = Grid(walls.mean(axis=0).round(), np.eye(3), (1, 1, 1))
    box, wide = (
        unit.around(walls, _NEAR_MM + it).corners() for it in (_MARGIN_MM, _MOST_MOTION_MM)
    )
    source = Scan(source.grid.moved(case.transform), source.values, source.modality)
    moving = TissueScan.of(source, wide, case.source, _points_of(case.canal))
    rings = [] if case.ring is None else [case.ring]
    fixed = TissueScan.of(target, box, case.target, _points_of(case.applicator) + rings)
    with threadpool_limits(1), threads(spare_threads(1, 2)):
        motion = Field(unit, np.zeros((1, 1, 1, 3), np.float32))
        for stage in _STAGES:
            found = _correlated(fixed, moving, box, motion, *stage)
            centres = _centres(found.grid)
            shifted = centres + stage[0] * blocks.smooth_shifts(found.scores, stage[1])
            moved = motion.map(shifted.reshape(-1, 3)).reshape(centres.shape)
            motion = Field(found.grid, (moved - centres).astype(np.float32))
        found = _correlated(fixed, moving, box, motion, _LAST_MM, _LAST_REACH)
    centres = found.weighted_centres.reshape(-1, 3)
    gaps = KDTree(walls).query(centres)[0]
    near = fixed.usable.contains(centres) & (gaps < _NEAR_MM)
    if np.count_nonzero(near) < _FEWEST_BLOCKS:
        return Matches(PointPairs.joined(), 0.0)
    centres, scores = centres[near], found.scores.reshape(len(near), -1)[near]
    heights, shifts, curvatures = blocks.peaks(scores, _LAST_REACH)
    is_alike = source.modality == target.modality
    is_sure = heights > (_SURE if is_alike else _SURE_ACROSS_MODALITIES)
    contrast = fixed.scan.at(centres[:, None] + 2 * _LAST_MM * blocks.shifts_within(2)).std(axis=1)
    share = float(is_sure[contrast <= np.median(contrast)].mean())
    if share < _LEAST_SHARE:
        return Matches(PointPairs.joined(), share)
    precision = (
        _PRECISION * curvatures / (_LAST_MM**2 * (1.05 - heights.clip(max=1)))[:, None, None]
    )
    precision *= 1 if is_alike else _SHARE_ACROSS_MODALITIES
    # Rounding keeps the last bits of the arithmetic out of the case's digest.
    columns = centres, motion.map(centres + _LAST_MM * shifts), precision
    pairs = PointPairs.of("images", *(it.round(3) for it in columns))[is_sure]
    # Where there are too many, those near the organs are the likelier to be kept.
    lots = np.random.default_rng(0).random(len(pairs)) * (gaps[near][is_sure] + _LAST_MM)
    kept = np.sort(np.argsort(lots)[:_MOST_PAIRS])
    return Matches(pairs[kept], share)


def _points_of(line: Array | None) -> list[Array]:
    """Return a list that holds the smoothed line, or an empty list if there is no line."""
    return [] if line is None else [curve.smoothed(line, 1.0)]


def _centres(grid: Grid) -> Array:
    """Return the centres (i, j, k, 3) of all of a grid's voxels."""
    return grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1))


def _correlated(
    fixed: TissueScan, moving: TissueScan, box: Array, motion: Field, voxel_mm: float, reach: int
) -> _Blocks:
    """Correlate the target's blocks with the source, as `motion` has warped it."""
    grid = Grid(box.min(axis=0), voxel_mm * np.eye(3), (1, 1, 1)).around(box)
    points = _centres(grid)
    warped = motion.map(points.reshape(-1, 3)).reshape(points.shape)
    is_alike = fixed.scan.modality == moving.scan.modality
    features = fine_structure if is_alike else self_similarity
    detail_mm = max(voxel_mm, _FINEST_DETAIL_MM)
    width = _SURROUNDINGS * detail_mm / voxel_mm
    own, other = side_by_side(
        lambda it: features(*it[0].blurred(detail_mm).at(it[1]), width),
        [(fixed, points), (moving, warped)],
    )
    energy = np.sum(own**2, axis=0) * other.any(axis=0) + 1e-6
    centres = blocks.block_sums(energy[..., None] * points) / blocks.block_sums(energy[..., None])
    return _Blocks(blocks.block_grid(grid), centres, blocks.correlations(own, other, reach))
