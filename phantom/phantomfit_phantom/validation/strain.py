"""How much a deformation stretches tissue, and how it moves the organs as a whole."""

import numpy as np
from scipy.spatial.transform import Rotation

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_phantom.meshing import tetrahedra


def distortion(before: Array, after: Array, tets: Indices, share: float = 0.9) -> float:
    """Return the ratio of longest to shortest stretch that `share` of the volume stays under.

    It is 1 where tissue only moves, turns or swells evenly.
    """
    edges = [nodes[tets[:, 1:]] - nodes[tets[:, :1]] for nodes in (before, after)]
    stretches = np.linalg.svd(np.linalg.solve(*edges), compute_uv=False)
    ratios, volumes = stretches[:, 0] / stretches[:, 2], tetrahedra.volumes(before, tets)
    return float(np.quantile(ratios, share, weights=np.abs(volumes), method="inverted_cdf"))


def common_turn(before: Array, after: Array, weights: Array) -> Array:
    """Find the rotation that best aligns two sets of points (n, 3), as a vector (3,) in degrees."""
    start, end = (it - np.average(it, axis=0, weights=weights) for it in (before, after))
    return np.asarray(Rotation.align_vectors(end, start, weights)[0].as_rotvec(degrees=True))
