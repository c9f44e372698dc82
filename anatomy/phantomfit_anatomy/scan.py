"""A CT or MR image."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates

from phantomfit_anatomy.grid import Array, Grid

Modality = Literal["CT", "MR"]
AIR_HU = -1000.0


@dataclass(frozen=True, eq=False)
class Scan:
    """A CT or MR image. `values` has the grid's shape, and is in Hounsfield units for a CT."""

    grid: Grid
    values: NDArray[np.float32]
    modality: Modality

    def at(self, points: Array) -> NDArray[np.float32]:
        """Interpolate the values (...) linearly at positions (..., 3). Outside the image is air."""
        indices = self.grid.to_index(points)
        found = map_coordinates(self.values, np.moveaxis(indices, -1, 0), order=1, mode="nearest")
        within = ((indices >= -0.5) & (indices <= np.array(self.grid.shape) - 0.5)).all(axis=-1)
        return np.where(within, found, np.float32(AIR_HU if self.modality == "CT" else 0))

    def on(self, grid: Grid) -> "Scan":
        """Resample the image onto another grid, by linear interpolation."""
        rows = [self.at(grid.row(i)) for i in range(grid.shape[0])]
        return Scan(grid, np.array(rows, np.float32), self.modality)
