"""A plausible pelvic ring for a case that names no bones. It lies in the wall, so it is rigid."""

import numpy as np
from scipy import ndimage

from phantomfit_anatomy.distance_maps import DistanceMap
from phantomfit_anatomy.grid import Array, Mask
from phantomfit_phantom.pelvis.wall import Wall

_MARGIN_MM, _CLEAR_MM, _HIP_MM = 60.0, 3.0, 22.0
# Round the pelvis in degrees, from the pubis to the sacrum: the lower and upper edges of the bone
# above the bladder's base, and its thickness, in mm. The narrow place is the sciatic notch.
_DEGREES = 0, 25, 55, 80, 110, 135, 155, 180
_LOWER = -22, -18, -8, -35, -30, 75, 55, 5
_UPPER = 16, 12, 22, 95, 110, 110, 120, 120
_THICKNESS = 14, 12, 12, 16, 14, 14, 20, 22


def made_up_bones(wall: Wall, bladder: Mask) -> DistanceMap:
    """Invent a pelvic ring and femoral heads, as an approximate distance map.

    `bladder` is the source's mask.
    """
    grid = wall.free.grid.around(wall.free.grid.corners(), _MARGIN_MM)
    free = wall.free.on(grid)
    # The pelvis is open towards the abdomen.
    bowl = np.logical_or.accumulate(free.voxels, axis=2)
    outward, inward = (ndimage.distance_transform_edt(it, grid.spacing) for it in (~bowl, bowl))
    beyond = ndimage.gaussian_filter(outward - inward, 1.0) - _CLEAR_MM
    inside: Array = wall.free.points()
    centre = *inside.mean(axis=0)[:2], np.percentile(bladder.cropped().points()[:, 2], 5)
    x, y, z = np.moveaxis(grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1)) - centre, -1, 0)
    degrees = np.degrees(np.arctan2(np.abs(x), -y))
    lower, upper, thickness = (
        np.interp(degrees, _DEGREES, it) for it in (_LOWER, _UPPER, _THICKNESS)
    )
    ring = np.max([-beyond, beyond - thickness, lower - z, z - upper], axis=0)
    side = np.abs(x[free.voxels & (np.abs(z) < _HIP_MM)]).max() + _HIP_MM + 18
    hips = np.sqrt((np.abs(x) - side) ** 2 + (y + 8) ** 2 + z**2) - _HIP_MM
    return DistanceMap(grid, ndimage.gaussian_filter(np.minimum(ring, hips), 0.7))
