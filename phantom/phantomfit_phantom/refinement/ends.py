"""Finds the ends of a tube-like organ, which are only where someone stopped drawing."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array, Indices, Voxels
from phantomfit_anatomy.organs import Part
from phantomfit_phantom.pelvis.tissue import node_normals

# An end is the surface within this distance of the tube's tip that faces along the tube.
_TIP_MM, _FACING = 28.0, 0.6
# A flat face this near the organ's top or bottom is its first or last slice. The organ stops
# abruptly there if the face has this share of the cross-section some way further in.
_FLAT_MM, _FLAT_FACING = 3.0, 0.85
_ABRUPT_SHARE, _SECTION_MM = 0.55, 9.0
# An end includes its rim, so that what lies beyond it finds no partner on the tube's side.
_RIM_MM = 3.0


class Ends(NamedTuple):
    """Masks (n,) of the surface's points that lie at a `flat` end, and at an end of `any` shape."""

    flat: Voxels
    any: Voxels


def drawn_ends(organ: str, part: Part, points: Array, triangles: Indices) -> Ends:
    """Find the ends of a surface that has these points (n, 3) and outward triangles (k, 3)."""
    is_vagina, ends = organ == "vagina_uterus" and part == "whole", np.zeros((2, len(points)), bool)
    if not (is_vagina or organ in ("rectum", "sigmoid", "bowel")):
        return Ends(*ends)
    normals, used = node_normals(points, triangles), np.unique(triangles)
    faces = [_flat_face(points, normals, used, way) for way in ((-1,) if is_vagina else (-1, 1))]
    tips = [] if organ == "bowel" else _tips(points, triangles, normals)
    if is_vagina:  # Its other end is the fundus, which is the same tissue in both scans.
        tips = [min(tips, key=lambda it: points[it, 2].mean())]
    for marks, parts in zip(ends, (faces, faces + tips), strict=True):
        marks[used] = lie_within(points[used], _RIM_MM, points[np.concatenate(parts)])
    return Ends(*ends)


def lie_within(points: Array, mm: float, others: Array) -> Voxels:
    """Mark the points (n, 3) that lie within `mm` of any of the others (k, 3)."""
    return np.asarray(KDTree(others).query(points, distance_upper_bound=mm)[0] < mm)


def _flat_face(points: Array, normals: Array, used: Indices, way: int) -> Indices:
    """Find the points of a flat face at the top (`way` 1) or bottom (-1), if there is one."""
    heights, areas = way * points[used, 2], np.linalg.norm(normals[used], axis=1)
    flat = (heights > heights.max() - _FLAT_MM) & (way * normals[used, 2] > _FLAT_FACING * areas)
    # The normals of the surface above a level add up to the organ's cross-section there.
    section = way * normals[used[heights > heights.max() - _SECTION_MM], 2].sum()
    return np.asarray(used[flat & (areas[flat].sum() >= _ABRUPT_SHARE * section)])


def _tips(points: Array, triangles: Indices, normals: Array) -> list[Indices]:
    """Find the points at each of the two ends of the longest path over the surface."""
    starts, ends = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    lengths = np.linalg.norm(points[starts] - points[ends], axis=1) + 1e-6
    graph = sparse.csr_array((lengths, (starts, ends)), (len(points), len(points)))
    pieces = csgraph.connected_components(graph, directed=False)[1]
    tip, tips = int(np.argmax(pieces == np.bincount(pieces).argmax())), []
    for _ in range(3):
        distances = np.nan_to_num(csgraph.dijkstra(graph, False, tip), posinf=-np.inf)
        tip = int(distances.argmax())
        near = np.flatnonzero(distances > distances[tip] - min(_TIP_MM, distances[tip] / 3))
        # The normals of an open surface add up to the direction in which it bulges.
        facing = curve.unit(normals[near]) @ curve.unit(normals[near].sum(axis=0))
        tips.append(near[facing >= min(_FACING, facing.max())])
    return tips[1:]
