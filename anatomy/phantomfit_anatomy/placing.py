"""Places a structure of one scan into another scan, on which it was not drawn."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import least_squares

from phantomfit_anatomy.alignment import turned_about
from phantomfit_anatomy.distance_maps import DistanceMap, surface_points
from phantomfit_anatomy.grid import Array, Mask, move_points

_VOXEL_MM = 1.5
# A neighbour says little about a point that is much farther from it than this.
_NEAR_MM = 8.0
# Without other evidence the structure stays put, to within about these amounts.
_USUAL_MOTION = np.repeat([np.radians(15), 12.0], 3)
_PRIOR_WEIGHT = 4.0


def placed_among(mask: Mask, neighbours: Sequence[tuple[Mask, Mask]], holder: Mask | None) -> Mask:
    """Move a structure rigidly, so that it lies among its neighbours as it did in its own scan.

    Each neighbour is given as it is in the structure's own scan and in the other. `holder` is a
    structure of the other scan that is known to contain it. All lie in one frame.
    """
    points = surface_points(mask, 600)
    centre = points.mean(axis=0)
    gaps = [DistanceMap.of(own, _VOXEL_MM)(points) for own, _ in neighbours]
    maps = [DistanceMap.of(other, _VOXEL_MM) for _, other in neighbours]
    to_holder = DistanceMap.of(holder, _VOXEL_MM) if holder else None

    def misfits(motion: Array) -> Array:
        moved = move_points(points, turned_about(centre, motion))
        parts = [_PRIOR_WEIGHT * motion / _USUAL_MOTION]
        for before, distance in zip(gaps, maps, strict=True):
            now = distance(moved)
            parts.append(np.exp(-before.clip(0) / _NEAR_MM) * (now - before))
            parts.append(np.minimum(now - before.clip(max=0), 0))  # Penalize entering a neighbour.
        if to_holder:
            parts.append(np.maximum(to_holder(moved), 0))
        return np.concatenate(parts)

    found = least_squares(misfits, np.zeros(6), loss="soft_l1", x_scale=_USUAL_MOTION, ftol=1e-5).x
    # Rounded, so that the last digits of another machine's arithmetic give the same case.
    return mask.moved(turned_about(centre.round(1), np.r_[found[:3].round(3), found[3:].round(1)]))


def carried_mask(mask: Mask, carry: Callable[[Array], Array]) -> Mask:
    """Move a structure by the affine map that best fits `carry` within the structure."""
    points = mask.cropped().points()
    points = points[:: 1 + len(points) // 2000]
    rows = np.linalg.lstsq(np.c_[points, np.ones(len(points))], carry(points) - points)[0].T
    return mask.moved(np.eye(4) + np.vstack([rows, np.zeros(4)]))
