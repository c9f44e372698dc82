"""Smooth random functions of position."""

import numpy as np
from numpy.typing import NDArray

from phantomfit_anatomy.grid import Array

_WAVES = 40


def smooth_vectors(
    points: Array, count: int, length_mm: float, rng: np.random.Generator
) -> NDArray[np.float32]:
    """Draw `count` vector fields, and give their values (count, n, 3) at the points (n, 3).

    Each component is standard normal, and has a Gaussian correlation of this length. A field is a
    sum of random waves (Rahimi and Recht 2007), so it depends on `rng` and not on the points.
    """
    phases = (points @ rng.normal(0, 1 / length_mm, (3, _WAVES))).astype(np.float32)
    sizes = rng.normal(0, _WAVES**-0.5, (count, 2 * _WAVES, 3)).astype(np.float32)
    return np.asarray(np.hstack([np.cos(phases), np.sin(phases)]) @ sizes)
