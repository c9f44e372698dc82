"""Decides which parts of the two scans' outlines show the same tissue, and which have no partner.

A rectum, sigmoid or vagina ends where someone stopped drawing, and a loop of bowel may be drawn in
one scan only. Pulling such parts onto the other scan's outline would invent motion.
"""

import copy
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from phantomfit_anatomy.grid import Array, Indices, Voxels
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.pelvis.tissue import node_normals
from phantomfit_phantom.refinement.ends import drawn_ends, lie_within
from phantomfit_phantom.refinement.matching import Matcher, Targets, at_edge

# After the fit, a part of a loop has no partner if it lies beyond the first distance from the other
# outline. The same goes for the surface within the second distance of that part.
_STRAY_MM, _BESIDE_MM = 8.0, 6.0
# Two ends do not match if they lie more than the first distance apart. The second is the
# approximate size of an end.
_MEETING_MM, _END_MM = 8.0, 25.0
_LOOPED = ("sigmoid", "bowel")
# A part without a partner is reported if so much of its surface lies this far from the other's.
_REPORTED_MM2, _REPORTED_MM = 100.0, 6.0
# Such a part extends this much farther from its tip than it reaches beyond the other outline.
_PART_MM = 30.0


class Unmatched(NamedTuple):
    """A part of an organ that only one scan has drawn.

    Attributes:
        scan: The scan that has it.
        is_end: Whether the organ is merely drawn farther there. Otherwise it is a loop.
        reach_mm: How far it reaches beyond the other scan's outline.
        position: Its middle, on the target.
    """

    organ: str
    scan: Literal["source", "target"]
    is_end: bool
    reach_mm: float
    position: list[float]


class _Side(NamedTuple):
    """One organ's surface in one scan.

    `gaps_mm` is each point's distance outside the other scan's.
    """

    points: Array
    areas: Array
    marked: Voxels
    ends: Voxels
    gaps_mm: Array


class Outlines:
    """The surfaces of a phantom and its target, with marks on the parts that must not be paired."""

    def __init__(self, phantom: Phantom, targets: Targets) -> None:
        self._phantom, self._targets = phantom, targets
        ours = [drawn_ends(it, phantom.part, phantom.nodes, phantom.surfaces[it]) for it in targets]
        self._flat, self._ends = np.any(ours, axis=0)
        self._target_flat, self._target_ends = {}, {}
        for organ, it in targets.items():
            ends = drawn_ends(organ, phantom.part, it.points, it.triangles)
            self._target_flat[organ], self._target_ends[organ] = ends
        self._strays = np.zeros(len(phantom.nodes), bool)
        self._target_strays = {it: np.zeros_like(own) for it, own in self._target_ends.items()}

    def matcher(self, mesh: Phantom, every: int = 1) -> Matcher:
        """Make a matcher of the unmarked parts. `mesh` is the phantom or its finer one."""
        marked, targets = self._ends | self._strays, {}
        if mesh is not self._phantom:
            skin = np.flatnonzero(self._phantom.node_areas)
            marked = marked[skin[KDTree(self._phantom.nodes[skin]).query(mesh.nodes)[1]]]
        for organ, whole in self._targets.items():
            targets[organ] = own = copy.copy(whole)
            own.cut = whole.cut | self._target_ends[organ] | self._target_strays[organ]
        return Matcher(mesh, mesh.cut | marked, targets, every)

    def review(self, nodes: Array) -> None:
        """Update the marks, after a first fit has moved the phantom to `nodes` (n, 3).

        Loops without a partner are marked. A rounded end is unmarked if it has come to lie on the
        other outline without being pulled there, since it is then most likely a real wall or a
        bend.
        """
        for organ in self._targets:
            skin, sides = self._sides(organ, nodes)
            apart = np.vstack([it.points[it.ends & (it.gaps_mm > _MEETING_MM)] for it in sides])
            ours, theirs = (it.ends & lie_within(it.points, _END_MM, apart) for it in sides)
            self._ends[skin] = self._flat[skin] | ours
            self._target_ends[organ] = self._target_flat[organ] | theirs
            if organ in _LOOPED:
                self._strays[skin], self._target_strays[organ] = (
                    lie_within(it.points, _BESIDE_MM, it.points[it.gaps_mm > _STRAY_MM])
                    for it in sides
                )

    def stray_points(self, nodes: Array) -> Array:
        """Return points (k, 3) on both scans' unmatched loops, with the phantom at `nodes`."""
        theirs = (self._targets[it].points[own][::20] for it, own in self._target_strays.items())
        return np.vstack([nodes[self._strays], *theirs])

    def unmatched(self, nodes: Array) -> Iterator[Unmatched]:
        """Yield the marked parts far from the other outline, with the phantom at `nodes`."""
        scans: tuple[Literal["source", "target"], ...] = ("source", "target")
        for organ in self._targets:
            for scan, side in zip(scans, self._sides(organ, nodes)[1], strict=True):
                far = side.marked & (side.gaps_mm > _REPORTED_MM)
                while side.areas[far].sum() >= _REPORTED_MM2:
                    tip = np.flatnonzero(far)[side.gaps_mm[far].argmax()]
                    reach_mm = float(side.gaps_mm[tip])
                    distances = np.linalg.norm(side.points - side.points[tip], axis=1)
                    own = far & (distances < reach_mm + _PART_MM)
                    if side.areas[own].sum() >= _REPORTED_MM2:
                        middle = side.points[own].mean(axis=0).round(1).tolist()
                        is_end = organ not in _LOOPED or bool(side.ends[tip])
                        yield Unmatched(organ, scan, is_end, round(reach_mm, 1), middle)
                    far &= ~own

    def _sides(self, organ: str, nodes: Array) -> tuple[Indices, tuple[_Side, _Side]]:
        """Return the indices of the organ's surface nodes, and its source and target surfaces."""
        phantom, target = self._phantom, self._targets[organ]
        triangles = phantom.surfaces[organ]
        skin, ends = np.unique(triangles), self._target_ends[organ]
        normals = node_normals(nodes, triangles)
        ours = [np.vstack([it[skin], it[triangles].mean(axis=1)]) for it in (nodes, normals)]
        ahead = _beyond(nodes[skin], target.points, target.normals)[0]
        back, nearest = _beyond(target.points, *ours)
        # Where one scan's field of view ends, the other scan is expected to show more.
        ahead[at_edge(target.view, nodes[skin])] = 0
        back[np.r_[phantom.cut[skin], phantom.cut[triangles].any(axis=1)][nearest]] = 0
        # Nor is a part missing from the source if only its mesh lacks it.
        if phantom.pelvis and (drawn := phantom.pelvis.evidence.drawn.get(organ)) is not None:
            moves = (nodes - phantom.nodes)[skin[KDTree(phantom.nodes[skin]).query(drawn)[1]]]
            back = np.minimum(back, KDTree(drawn + moves).query(target.points)[0])
        marked = (self._ends | self._strays)[skin]
        return skin, (
            _Side(nodes[skin], phantom.node_areas[skin], marked, self._ends[skin], ahead),
            _Side(target.points, target.areas, ends | self._target_strays[organ], ends, back),
        )


def _beyond(points: Array, surface: Array, normals: Array) -> tuple[Array, Indices]:
    """Return each point's distance (k,) outside a surface, and its nearest point's index."""
    distances, nearest = KDTree(surface).query(points)
    is_outside = np.sum((points - surface[nearest]) * normals[nearest], axis=1) > 0
    return distances * is_outside, nearest
