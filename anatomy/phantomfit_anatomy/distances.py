"""Dice and surface distances between a phantom's masks and the target's."""

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from phantomfit_anatomy.grid import Array, Mask

Scores = dict[str, float | None]


def organ_scores(masks: Mapping[str, Mask], target: Mapping[str, Mask]) -> dict[str, Scores]:
    """Compute each organ's Dice, surface distances and volumes against the target's mask.

    The two masks of an organ must share a grid. An empty mask has None for its distances.
    """
    return {organ: _scores(mask, target[organ]) for organ, mask in masks.items()}


def _scores(mask: Mask, target: Mask) -> Scores:
    both = Mask(mask.grid, mask.voxels & target.voxels)
    hd95, mean = surface_distances(mask, target) if mask.voxels.any() else (None, None)
    return {
        "dice": 2 * both.volume_cc / (mask.volume_cc + target.volume_cc),
        "hd95_mm": hd95,
        "mean_surface_distance_mm": mean,
        "volume_cc": mask.volume_cc,
        "target_volume_cc": target.volume_cc,
    }


def surface_distances(first: Mask, second: Mask) -> tuple[float, float]:
    """Return the HD95 and the mean surface distance between two masks, in mm.

    HD95 is the larger of the two directed 95th percentiles, and the mean is over both surfaces.
    Distances run between the voxels' outer faces and are weighted by area, so that thick slices do
    not bias them.
    """
    (a, a_areas), (b, b_areas) = _faces(first), _faces(second)
    distances, areas = (KDTree(b).query(a)[0], KDTree(a).query(b)[0]), (a_areas, b_areas)
    hd95 = max(
        np.quantile(own, 0.95, weights=weights, method="inverted_cdf")
        for own, weights in zip(distances, areas, strict=True)
    )
    return float(hd95), float(np.average(np.concatenate(distances), weights=np.concatenate(areas)))


def _faces(mask: Mask) -> tuple[Array, Array]:
    """Return the centres (n, 3) and areas (n,) of the voxel faces between inside and outside."""
    mask = mask.cropped(1)
    centres, areas = [], []
    for axis in range(3):
        indices = np.argwhere(np.diff(mask.voxels, axis=axis)) + np.eye(3)[axis] / 2
        centres.append(mask.grid.to_world(indices))
        areas.append(np.full(len(indices), mask.grid.voxel_mm3 / mask.grid.spacing[axis]))
    return np.concatenate(centres), np.concatenate(areas)


def distances_text(scores: Scores) -> str:
    """Describe one organ's surface distances in words."""
    if (hd95 := scores["hd95_mm"]) is None:
        return "outside the target's image"
    return f"HD95 {hd95:.1f} mm, mean surface distance {scores['mean_surface_distance_mm']:.1f} mm"
