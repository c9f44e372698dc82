"""Outlines of masks in the three anatomical planes, as plain arrays in LPS millimetres."""

from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates
from skimage.measure import find_contours

from phantomfit_anatomy.grid import Array, Mask


class Plane(NamedTuple):
    """The LPS axes (0, 1, 2) that run through, across and up a radiological view.

    `edges` names the left, right, bottom and top of the view. With `flipped`, the upward
    coordinate falls towards the top.
    """

    normal: int
    across: int
    up: int
    edges: str
    flipped: bool = False


PLANES = {
    "axial": Plane(2, 0, 1, "RLPA", flipped=True),
    "sagittal": Plane(0, 1, 2, "APIS"),
    "coronal": Plane(1, 0, 2, "RLIS"),
}


def outlines(mask: Mask, plane: Plane, position_mm: float) -> list[Array]:
    """Return the closed outlines (n, 2), as (across, up), where a plane cuts a mask on any grid.

    Holes wind against outer outlines. For many cuts, pass a mask that is already cropped.
    """
    if not mask.voxels.any():
        return []
    mask = mask.cropped(1)
    corners = mask.grid.corners()
    step = max(float(mask.grid.spacing.min()), 0.5)
    low, high = corners.min(axis=0) - step, corners.max(axis=0) + 2 * step
    shown = [plane.across, plane.up]
    across, up = np.meshgrid(*(np.arange(low[a], high[a], step) for a in shown), indexing="ij")
    points = np.full((*across.shape, 3), float(position_mm))
    points[..., plane.across], points[..., plane.up] = across, up
    indices = np.moveaxis(mask.grid.to_index(points), -1, 0)
    share = map_coordinates(mask.voxels.view(np.uint8), indices, output=float, order=1)
    # Just under a half, so that a cut midway between two slices meets no plateau.
    return [low[shown] + step * line for line in find_contours(share, 0.499)]


def telling_position(masks: Iterable[Mask]) -> Array:
    """Choose the point (3,) through which the three views cut.

    The first two masks must be the bladder and the vagina-uterus.

    A plane that only grazes an organ makes a good fit look bad. So the axial plane halves the
    bladder, and the other two halve the vagina-uterus.
    """
    bladder, uterus = (np.median(mask.cropped().points(), axis=0) for mask in islice(masks, 2))
    return np.array([uterus[0], uterus[1], bladder[2]])


def bounds(masks: Iterable[Mask]) -> Array:
    """Return the lowest and highest corners (2, 3) of a box round the masks, not all empty."""
    corners = np.vstack([mask.cropped(1).grid.corners() for mask in masks if mask.voxels.any()])
    return np.array([corners.min(axis=0), corners.max(axis=0)])
