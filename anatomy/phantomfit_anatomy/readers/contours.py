"""Turns a stack of closed, parallel contours in any orientation into a mask or a volume."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from phantomfit_anatomy.grid import Array, Grid, Mask
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.raster import fill_polygons
from phantomfit_anatomy.readers.slabs import Slabs, distinct_planes, slabs
from phantomfit_anatomy.readers.structures import check_size

# This is not a simple fraction of the usual pixel sizes, so that pixel centres do not fall on the
# contours' edges.
PIXEL_MM = 0.75
OFF_PLANE_MM = 0.5


def area_vector(contour: Array) -> Array:
    """Return the normal (3,) of a contour (n, 3), scaled to its area (Newell's method)."""
    points = contour - contour[0]
    return np.asarray(np.cross(points, np.roll(points, -1, axis=0)).sum(axis=0) / 2)


def common_normal(contours: Sequence[Array]) -> Array:
    """Return the unit normal (3,) that most of the contours' area shares."""
    vectors = np.array([area_vector(contour) for contour in contours])
    areas = np.linalg.norm(vectors, axis=1)
    main = np.linalg.eigh((vectors.T / areas) @ vectors)[1][:, -1]
    cosines = vectors @ main / areas
    agree = np.abs(cosines) >= np.abs(cosines).max() - 0.002
    normal = np.sign(cosines[agree]) @ vectors[agree]
    return np.asarray(normal / np.linalg.norm(normal) * np.sign(normal[np.abs(normal).argmax()]))


def lies_in(contour: Array, normal: Array) -> bool:
    """Say whether a contour (n, 3) lies in a plane with this unit normal."""
    return bool(np.ptp(contour @ normal) < OFF_PLANE_MM)


@dataclass(frozen=True, eq=False)
class Stack:
    """One structure's parallel contours, grouped by plane.

    `contours[n]` holds the contours (m, 3) of slab n. With `exclusive`, the contours of a plane
    combine by the even-odd rule.
    """

    file: InputFile
    normal: Array
    slabs: Slabs
    contours: list[list[Array]]
    exclusive: bool

    @classmethod
    def of(
        cls, file: InputFile, contours: list[Array], normal: Array, usual_mm: float, exclusive: bool
    ) -> "Stack":
        """Group contours by plane. `usual_mm` is the scan's usual slice spacing."""
        planes, plane_of = distinct_planes(np.array([(c @ normal).mean() for c in contours]))
        grouped: list[list[Array]] = [[] for _ in planes]
        for plane, contour in zip(plane_of, contours, strict=True):
            grouped[plane].append(contour)
        return cls(file, normal, slabs(planes, usual_mm), grouped, exclusive)

    def mask(self, lattice: Grid | None) -> Mask | None:
        """Fill the contours into a cropped mask, or return None if it is empty.

        The mask is on `lattice` if that has slices parallel to the contours, or else on a lattice
        of its own.
        """
        points = np.vstack([contour for plane in self.contours for contour in plane])
        if lattice is None or np.abs(self.normal @ lattice.axes[:, :2]).max() > 2e-3:
            lattice = self._lattice(min(PIXEL_MM, np.ptp(points, axis=0).max() / 40))
        grid = lattice.around(points, float((self.slabs.high - self.slabs.low).max()))
        check_size(self.file, grid.shape)
        middle = grid.corners()[::2].mean(axis=0)
        heights = (middle + np.outer(np.arange(grid.shape[2]), grid.axes[:, 2])) @ self.normal
        slab_of = self.slabs.at(heights + 1e-3)
        voxels = np.zeros(grid.shape, bool, order="F")
        for slab in np.unique(slab_of[slab_of >= 0]):
            polygons = [grid.to_index(contour)[:, :2] for contour in self.contours[slab]]
            filled = fill_polygons(polygons, grid.shape[:2], exclusive=self.exclusive)
            voxels[:, :, slab_of == slab] = filled[:, :, None]
        return Mask(grid, voxels).cropped() if voxels.any() else None

    def volume_cc(self) -> float:
        """Sum area times thickness, counting each plane's area on 400 × 400 pixels."""
        across, volume = self._lattice(1.0).axes[:, :2], 0.0
        for contours, low, high in zip(self.contours, self.slabs.low, self.slabs.high, strict=True):
            flat = [contour @ across for contour in contours]
            corner, pixel = np.vstack(flat).min(axis=0), np.ptp(np.vstack(flat), axis=0) / 400
            polygons = [(polygon - corner) / pixel - 0.5 for polygon in flat]
            filled = fill_polygons(polygons, (400, 400), exclusive=self.exclusive)
            volume += np.count_nonzero(filled) * pixel.prod() * (high - low)
        return volume / 1000

    def _lattice(self, pixel_mm: float) -> Grid:
        """Make a lattice with square pixels, whose slices are parallel to the contours."""
        first = np.eye(3)[0 if abs(self.normal[0]) < 0.8 else 1]
        first = first - self.normal * (first @ self.normal)
        first *= pixel_mm / np.linalg.norm(first)
        second = np.cross(self.normal, first)
        height, step = self.slabs.lattice()
        axes = np.column_stack([first, second, step * self.normal])
        return Grid(height * self.normal + (first + second) / 2, axes, (1, 1, 1))
