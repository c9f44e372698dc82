"""Interpolates values at the organs' nodes to points in and round the organs."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from phantomfit_anatomy.grid import Array

_NEIGHBOURS = 10


def nearby_weights(nodes: KDTree, points: Array) -> tuple[sparse.csr_array, Array]:
    """Build a matrix (k, n) that averages the nodes nearest to each of the points (k, 3).

    Its weights fall to zero at the farthest node that counts, so the result is continuous (Franke
    and Nielson 1980). Each point's distance (k,) from its nearest node is returned too.
    """
    distances, nearest = nodes.query(points, _NEIGHBOURS)
    weights = (1 / (distances + 1) - 1 / (distances[:, -1:] + 1.001)) ** 2
    weights /= weights.sum(axis=1, keepdims=True)
    entries = weights.ravel(), nearest.ravel(), _NEIGHBOURS * np.arange(len(points) + 1)
    return sparse.csr_array(entries, (len(points), nodes.n)), distances[:, 0]
