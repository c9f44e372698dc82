"""A made-up pelvic ring that fits round an anatomy."""

import numpy as np

from benchmarks.cohort.anatomies import Anatomy
from phantomfit_anatomy.grid import Array

_CLEAR_MM = 8.0


class Bones:
    """The side walls, the sacrum and the pubis, each an ellipsoid at a random distance."""

    def __init__(self, anatomy: Anatomy, rng: np.random.Generator) -> None:
        self._anatomy = anatomy
        walls = np.vstack([anatomy.wall(organ)[::20] for organ in anatomy.depths])
        bladder, (x, y, z) = anatomy.wall("bladder"), anatomy.os
        side = max(60.0, np.abs(bladder[:, 0] - x).max() + 20) + rng.uniform(8, 16)
        back = max(walls[:, 1].max(), y + 50) + rng.uniform(18, 26)
        pubis = x, bladder[:, 1].min() - rng.uniform(2, 8), bladder[:, 2].min() - rng.uniform(8, 14)
        self._parts = [
            ((x - side, y - 5, z + 5), (11, 50, 65)),
            ((x + side, y - 5, z + 5), (11, 50, 65)),
            ((x, back, z + 30), (42, 12, 60)),
            (pubis, (55, 10, 20)),
        ]

    def depth(self, points: Array) -> Array:
        """Estimate how deep points (..., 3) lie in bone, in mm. The depth is negative outside."""
        depths = [
            (1 - np.linalg.norm((points - centre) / radii, axis=-1)) * min(radii)
            for centre, radii in self._parts
        ]
        return np.asarray(np.minimum(np.max(depths, axis=0), self.gap(points) - _CLEAR_MM))

    def gap(self, points: Array) -> Array:
        """Return the distance in mm to the nearest organ, which is valid up to about 30 mm."""
        return np.asarray(-np.max([it(points) for it in self._anatomy.depths.values()], axis=0))
