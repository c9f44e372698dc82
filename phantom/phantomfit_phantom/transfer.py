"""Carries a deformation from one mesh of a case's organs to another."""

import numpy as np
from scipy.spatial import KDTree

from phantomfit_anatomy.grid import Array
from phantomfit_phantom.meshed import Phantom

_NEIGHBOURS = 24
_CHUNK = 20_000


def carried(phantom: Phantom, nodes: Array, onto: Phantom) -> Array:
    """Transfer a deformation of `phantom`, given by its `nodes` (n, 3), to the nodes of `onto`.

    Each node follows the affine motion that best fits the nearest nodes of the same organ (moving
    least squares). That is smooth, and extends beyond the surface, where a finer mesh has nodes
    too.
    """
    if onto is phantom:
        return nodes
    moved = np.empty_like(onto.nodes)
    for organ, (own, _) in phantom.pieces.items():
        tree, theirs = KDTree(phantom.nodes[own]), onto.organ_nodes(organ)
        for part in np.array_split(theirs, 1 + len(theirs) // _CHUNK):
            moved[part] = _fitted(tree, nodes[own], onto.nodes[part])
    return moved


def _fitted(tree: KDTree, values: Array, points: Array) -> Array:
    """Interpolate the tree's `values` (n, 3) to `points` (k, 3) by moving least squares."""
    distances, near = tree.query(points, min(_NEIGHBOURS, tree.n))
    reach = 1.01 * distances[:, -1:]
    weights = (1 - (distances / reach) ** 2) ** 3
    arms = (tree.data[near] - points[:, None]) / reach[..., None]
    basis = np.concatenate([np.ones_like(arms[..., :1]), arms], axis=2)
    weighted = (weights[..., None] * basis).transpose(0, 2, 1)
    return np.asarray(
        np.linalg.solve(weighted @ basis + 1e-12 * np.eye(4), weighted @ values[near])[:, 0]
    )
