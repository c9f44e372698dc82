"""Finds a surface's nearest point through a tree of boxes, which follows the surface as it moves.

The tree is a heap: box k holds boxes 2k and 2k + 1. Its leaves share the triangles, in order.
"""

import numpy as np

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_common.compiled import compiled_fast, inlined
from phantomfit_phantom.meshing.vectors import Numbers, Vector, cross, dot, minus, mixed, row

_LEAF_TRIANGLES = 6
# Faces whose distances differ by less than this many mm meet at the nearest point.
_TIE_MM = 1e-9


def leaf_count(triangles: Indices) -> int:
    """Return the number of leaves in the tree over these triangles, which is a power of two."""
    return 1 << (len(triangles) // _LEAF_TRIANGLES).bit_length()


def in_tree_order(nodes: Array, triangles: Indices) -> Indices:
    """Sort the triangles (k, 3) so that the tree's boxes are small.

    The order affects only speed.
    """
    centres, order, boxes = nodes[triangles].sum(axis=1), np.arange(len(triangles)), 1
    while boxes < leaf_count(triangles):
        bounds = np.arange(boxes + 1) * len(order) // boxes
        box, points = np.arange(boxes).repeat(np.diff(bounds)), centres[order]
        high, low = (it.reduceat(points, bounds[:-1]) for it in (np.maximum, np.minimum))
        along = points[np.arange(len(order)), (high - low).argmax(axis=1)[box]]
        order, boxes = order[np.lexsort((along, box))], 2 * boxes
    return triangles[order]


@compiled_fast
def fit_boxes(nodes: Array, triangles: Numbers, boxes: Array) -> None:
    """Fill `boxes` (2 × leaves, 6) with each box's lowest and highest corner."""
    leaves = len(boxes) // 2
    for leaf in range(leaves):
        first, last = leaf * len(triangles) // leaves, (leaf + 1) * len(triangles) // leaves
        for axis in range(3):
            low, high = np.inf, -np.inf
            for face in range(first, last):
                for corner in range(3):
                    at = nodes[triangles[face, corner], axis]
                    low, high = min(low, at), max(high, at)
            boxes[leaves + leaf, axis], boxes[leaves + leaf, 3 + axis] = low, high
    for box in range(leaves - 1, 0, -1):
        for axis in range(3):
            boxes[box, axis] = min(boxes[2 * box, axis], boxes[2 * box + 1, axis])
            boxes[box, 3 + axis] = max(boxes[2 * box, 3 + axis], boxes[2 * box + 1, 3 + axis])


@inlined
def squared_distance(boxes: Array, box: int, point: Vector) -> float:
    """Return the squared distance from a point to a box, which is zero inside it."""
    k = np.uintp(box)
    beyond = (
        max(boxes[k, 0] - point[0], point[0] - boxes[k, 3], 0.0),
        max(boxes[k, 1] - point[1], point[1] - boxes[k, 4], 0.0),
        max(boxes[k, 2] - point[2], point[2] - boxes[k, 5], 0.0),
    )
    return dot(beyond, beyond)


@inlined
def _nearest_on_triangle(
    uu: float, uv: float, vv: float, up: float, vp: float
) -> tuple[float, float]:
    """Find the (s, t) for which s u + t v is the triangle's point nearest to p.

    The arguments are the dot products of the edges u and v and the point p.
    """
    det = uu * vv - uv * uv
    s, t = (vv * up - uv * vp) / det, (uu * vp - uv * up) / det
    if s >= 0 and t >= 0 and s + t <= 1:
        return s, t
    a = min(1.0, max(0.0, up / uu))
    b = min(1.0, max(0.0, vp / vv))
    c = min(1.0, max(0.0, (vp - up + uu - uv) / (uu - 2 * uv + vv)))
    on_u, on_v = a * (a * uu - 2 * up), b * (b * vv - 2 * vp)
    across = (1 - c) * ((1 - c) * uu + 2 * c * uv - 2 * up) + c * (c * vv - 2 * vp)
    if on_u <= on_v and on_u <= across:
        return a, 0.0
    return (0.0, b) if on_v <= across else (1 - c, c)


@compiled_fast
def nearest(
    nodes: Array, triangles: Numbers, boxes: Array, point: Vector, reach: float, waiting: Indices
) -> tuple[float, int, float, float]:
    """Find the point of a surface that is nearest to `point`.

    Returns the signed distance, which is negative inside, the face, and the barycentric weights of
    its second and third corners. If no face is within `reach`, the distance returned is `reach`.
    `waiting` is scratch space for a stack of 64 boxes.
    """
    best, side, found, leaves = reach, 0.0, (0, 0.0, 0.0), len(boxes) // 2
    waiting[0], count = 1, 1
    while count:
        count -= 1
        box = waiting[count]
        if not squared_distance(boxes, box, point) < (best + _TIE_MM) * (best + _TIE_MM):
            continue
        if box < leaves:
            first = squared_distance(boxes, 2 * box, point)
            nearer = 2 * box + (squared_distance(boxes, 2 * box + 1, point) < first)
            waiting[count], waiting[count + 1] = nearer ^ 1, nearer
            count += 2
            continue
        begin = (box - leaves) * len(triangles)
        for face in range(begin // leaves, (begin + len(triangles)) // leaves):
            corner = row(nodes, triangles[face, 0])
            u = minus(row(nodes, triangles[face, 1]), corner)
            v, p = minus(row(nodes, triangles[face, 2]), corner), minus(point, corner)
            uu, uv, vv = dot(u, u), dot(u, v), dot(v, v)
            s, t = _nearest_on_triangle(uu, uv, vv, dot(u, p), dot(v, p))
            gap = mixed((1.0, -s, -t), (p, u, v))
            distance = np.sqrt(dot(gap, gap))
            if not distance < best + _TIE_MM:
                continue
            if distance < best - _TIE_MM:
                best, side, found = distance, 0.0, (face, s, t)
            # Faces that meet at the nearest point vote on the side by their angle there
            # (Bærentzen and Aanæs 2005); at an edge, both angles are a half turn.
            area = np.sqrt(uu * vv - uv * uv)
            angle = np.pi
            if s + t == 0 or s == 1 or t == 1:
                angle = np.arctan2(area, uv if s + t == 0 else (uu if s == 1 else vv) - uv)
            side += angle * dot(gap, cross(u, v)) / area
    return -best if side < 0 and best < reach else best, found[0], found[1], found[2]
