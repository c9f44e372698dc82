"""Marks the parts of a scan that show tissue which can be matched in the other scan."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from phantomfit_anatomy.case.image_matching.features import Singles
from phantomfit_anatomy.grid import Array, Grid, Mask, Voxels
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_anatomy.scan import Scan

# In a CT, gas and packing are darker than fat, and metal and contrast are brighter than bone.
_DARKEST_HU, _BRIGHTEST_HU = -250.0, 1500.0
_BLUR_MM = 2.0
# An applicator and its streaks reach this far from its centreline.
_APPLICATOR_MM = 7.0
# What lies deeper than this in a hollow organ is its contents, which do not move with its wall.
_WALL_MM = 3.0
_VOXEL_MM = 2.0


@dataclass(frozen=True, eq=False)
class TissueScan:
    """A scan cropped round the organs, in the target's frame, with its `usable` tissue marked."""

    scan: Scan
    usable: Mask

    @classmethod
    def of(
        cls, scan: Scan, box: Array, organs: Mapping[str, Mask], applicator: Iterable[Array]
    ) -> "TissueScan":
        """Crop a scan to the corners `box` (8, 3), and mark its usable tissue.

        That leaves out the contents of hollow organs, the surroundings of the `applicator`, which
        is given as sets of points (n, 3), and a CT's gas and metal.
        """
        window = scan.grid.around(box, clip=True)
        scan = Scan(window, scan.values[scan.grid.slices(window)], scan.modality)
        grid = Grid(box.min(axis=0), _VOXEL_MM * np.eye(3), (1, 1, 1)).around(box)
        points = grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1))
        is_tissue = np.ones(window.shape, bool)
        if scan.modality == "CT":
            is_tissue = (scan.values > _DARKEST_HU) & (scan.values < _BRIGHTEST_HU)
        usable = _depth(Mask(window, is_tissue).contains(points)) > _BLUR_MM
        for organ, mask in organs.items():
            if ORGAN_TABLE[organ].hollow:
                usable &= _depth(mask.on(grid).voxels) <= _WALL_MM + _VOXEL_MM / 2
        for line in applicator:
            near = grid.slices(grid.around(line, _APPLICATOR_MM, clip=True))
            usable[near] &= KDTree(line).query(points[near])[0] > _APPLICATOR_MM
        if scan.modality == "CT":
            scan = Scan(window, scan.values.clip(_DARKEST_HU, _BRIGHTEST_HU), "CT")
        return cls(scan, Mask(grid, usable))

    def blurred(self, voxel_mm: float) -> "TissueScan":
        """Return a copy without the detail and noise that voxels of this size cannot hold."""
        spacing = self.scan.grid.spacing
        widths = np.sqrt(np.maximum((0.6 * voxel_mm) ** 2 - (0.3 * spacing) ** 2, 0)) / spacing
        values = ndimage.gaussian_filter(self.scan.values, widths)
        return TissueScan(Scan(self.scan.grid, values, self.scan.modality), self.usable)

    def at(self, points: Array) -> tuple[Singles, Voxels]:
        """Return the values (...) at positions (..., 3), and whether each is usable."""
        return self.scan.at(points), self.usable.contains(points)


def _depth(voxels: Voxels) -> Array:
    """Return each voxel's distance in mm to the nearest voxel outside the region."""
    return np.asarray(ndimage.distance_transform_edt(voxels, _VOXEL_MM))
