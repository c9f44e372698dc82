"""Turns a scan into features that show its fine structure, whatever its brightness and contrast.

Each has a mean near 0 and a variance near 1 everywhere. So faint texture counts as much as an edge,
and the mean product of two scans' features is a correlation. Structure is measured against
the surroundings within `width` voxels.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from phantomfit_anatomy.grid import Voxels

Singles = NDArray[np.float32]


def fine_structure(values: Singles, usable: Voxels, width: float) -> Singles:
    """Compute one feature (1, i, j, k) for scans of one modality: the normalized local detail.

    It is zero where the scan is not `usable`.
    """
    return _standardized(values[None], usable, width)


def self_similarity(values: Singles, usable: Voxels, width: float) -> Singles:
    """Compute features (9, i, j, k) that do not depend on which side of an edge is brighter.

    Each says how alike a voxel's neighbourhood is to that beside it in one direction, as in the
    modality-independent neighbourhood descriptor (Heinrich et al. 2012).
    """
    steps = [it for it in np.argwhere(np.ones((3, 3, 3)))[:13] - 1 if np.abs(it).sum() < 3]
    changes = np.array([
        ndimage.gaussian_filter(
            (np.roll(values, it, (0, 1, 2)) - np.roll(values, -it, (0, 1, 2))) ** 2 / (it @ it), 0.6
        )
        for it in steps
    ])  # fmt: skip
    alike = np.exp(-changes / (changes.mean(axis=0) + 1e-12))
    return _standardized(alike.astype(np.float32), ndimage.binary_erosion(usable), width)


def _standardized(features: Singles, usable: Voxels, width: float) -> Singles:
    """Subtract the features' local mean and divide by their local standard deviation."""
    widths = (0, *[width] * 3)
    weights = ndimage.gaussian_filter(usable.astype(np.float32), width) + 1e-6
    fine = usable * (features - ndimage.gaussian_filter(usable * features, widths) / weights)
    energy = ndimage.gaussian_filter(np.mean(fine**2, axis=0), width) / weights
    # Where a scan is perfectly even, rounding errors must not be blown up into texture.
    least = 1e-3 * float(np.mean(energy)) + 1e-12
    return np.asarray(fine / np.sqrt(energy + least), np.float32)
