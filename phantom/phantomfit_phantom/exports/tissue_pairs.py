"""Bends the tissue between the organs, so that the field follows the point pairs there.

The organs do not move, because the refinement has already fitted them. Nor do the bones.
"""

import numpy as np
from scipy import linalg, ndimage

from phantomfit_anatomy.field import Field
from phantomfit_anatomy.grid import Array, Grid
from phantomfit_anatomy.point_pairs import PointPairs
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.meshing.knots import between_knots, even_knots
from phantomfit_phantom.meshing.voxelize import enclosed
from phantomfit_phantom.pelvis.wall import Wall
from phantomfit_phantom.refinement.flow import smooth_basis

# The bend is a Matérn field with this length scale, typical size and number of knots.
_LENGTH_MM, _SIZE_MM, _KNOTS = 25.0, 2.0, 250
# It fades to nothing over this distance from an organ or from the pelvic wall.
_FADE_MM = 6.0
_VOXEL_MM, _ROUNDS = 4.0, 3


def follow_pairs(
    field: Field, phantom: Phantom, nodes: Array, wall: Wall, pairs: PointPairs
) -> None:
    """Adjust a field in place, so that it maps the pairs' target points nearer their source points.

    The organs' `nodes` (n, 3) and the `wall` are given in the frame where the field starts.
    """
    if not len(pairs := pairs[field.covers(pairs.target) & ~pairs.are("tandem")]):
        return
    box = field.grid.around(pairs.target, 2.5 * _LENGTH_MM, clip=True)
    lattice = Grid(np.zeros(3), 2 * np.eye(3), (1, 1, 1)).around(box.corners())
    gaps = ndimage.distance_transform_edt(~enclosed(nodes, phantom.triangles, lattice), 2.0)

    def freedom(points: Array) -> Array:
        gap = ndimage.map_coordinates(gaps, lattice.to_index(points).T, order=1)
        return np.asarray(np.minimum(gap, wall.room_mm(points)).clip(max=_FADE_MM) / _FADE_MM)

    if not len(pairs := pairs[freedom(pairs.target) > 0]):
        return

    def functions(points: Array) -> Array:
        own = smooth_basis(points, pairs.target, _LENGTH_MM, _KNOTS)
        return np.asarray(_SIZE_MM * freedom(points)[:, None] * own)

    weights = _weights(functions(pairs.target), pairs, pairs.source - field.map(pairs.target))
    knots, points = even_knots(box, _VOXEL_MM)
    flat, bend = points.reshape(-1, 3), np.zeros(points.shape)
    free = np.flatnonzero(freedom(flat) > 0)
    for part in np.array_split(free, 1 + len(free) // 20_000):
        bend.reshape(-1, 3)[part] = functions(flat[part]) @ weights
    field.vectors[field.grid.slices(box)] += between_knots(box, knots, bend)


def _weights(functions: Array, pairs: PointPairs, wanted: Array) -> Array:
    """Solve for the most probable weights (k, 3) of the basis `functions` (p, k).

    `wanted` (p, 3) is the change that each pair asks for. Outliers are down-weighted in each round.
    """
    count, trust = functions.shape[1], np.ones(len(pairs))
    for _ in range(_ROUNDS):
        precision = trust[:, None, None] * pairs.precision
        matrix = np.block([
            [(functions.T * precision[:, i, j]) @ functions for j in range(3)] for i in range(3)
        ])  # fmt: skip
        right = np.einsum("pij,pj->ip", precision, wanted) @ functions
        weights = linalg.solve(matrix + np.eye(3 * count), right.ravel(), assume_a="pos")
        trust = pairs.trust(functions @ weights.reshape(3, -1).T - wanted)
    return np.asarray(weights.reshape(3, -1).T)
