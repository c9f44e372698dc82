"""Label maps, and smooth functions of position that are stored on a grid."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from numpy.typing import NDArray
from scipy import ndimage

from phantomfit_anatomy.grid import Array, Grid, Mask
from phantomfit_anatomy.organs import ORGAN_TABLE

UTERUS = "vagina_uterus"
_MARGIN_MM = 30.0


@dataclass(frozen=True, eq=False)
class Sampled:
    """A function that is linear between the voxels of `values`, (i, j, k) or (i, j, k, 3)."""

    grid: Grid
    values: Array

    def __call__(self, points: Array) -> Array:
        """Interpolate at the points. Beyond the grid, the value at the edge is used."""
        if self.values.ndim == 4:
            parts = [Sampled(self.grid, self.values[..., axis])(points) for axis in range(3)]
            return np.stack(parts, axis=-1)
        indices = np.moveaxis(self.grid.to_index(points), -1, 0)
        return np.asarray(ndimage.map_coordinates(self.values, indices, order=1, mode="nearest"))

    def blurred(self, sigma_mm: float) -> "Sampled":
        sigma = sigma_mm / self.grid.spacing
        return Sampled(self.grid, ndimage.gaussian_filter(self.values, sigma, mode="nearest"))

    def gradient(self) -> "Sampled":
        by_index = np.stack(list(np.gradient(self.values)), axis=-1)
        return Sampled(self.grid, by_index @ np.linalg.inv(self.grid.axes))


def centres(grid: Grid) -> Array:
    """Return the positions (i, j, k, 3) of all voxels' centres."""
    return grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1))


def lattice(axes: Array, points: Array, margin_mm: float) -> Grid:
    """Return a grid with these axes that holds the points (n, 3) and a margin."""
    return Grid(points.mean(axis=0), axes, (1, 1, 1)).around(points, margin_mm)


def depth_in(mask: Mask) -> Sampled:
    """Return the smoothed signed distance in mm to the mask's wall, which is negative outside."""
    near = mask.on(mask.grid.around(mask.points(), _MARGIN_MM))
    inside, outside = (
        ndimage.distance_transform_edt(voxels, near.grid.spacing)
        for voxels in (near.voxels, ~near.voxels)
    )
    return Sampled(near.grid, inside - outside).blurred(1.0)


def grid_of(image: sitk.Image) -> Grid:
    axes = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
    return Grid(np.array(image.GetOrigin()), axes, image.GetSize())


def values_of(image: sitk.Image) -> NDArray[Any]:
    """Return the image's voxels as an array indexed [i, j, k]."""
    return np.asarray(sitk.GetArrayFromImage(image)).swapaxes(0, 2)


def read_masks(path: Path) -> dict[str, Mask]:
    """Read the mask of each organ in a label map that uses the labels of `ORGAN_TABLE`."""
    image = sitk.ReadImage(path)
    grid, labels = grid_of(image), values_of(image)
    masks = {name: Mask(grid, labels == organ.label) for name, organ in ORGAN_TABLE.items()}
    return {name: mask for name, mask in masks.items() if mask.voxels.any()}
