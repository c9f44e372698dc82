"""Pairs points on the phantom's surfaces with points on the target's."""

from collections.abc import Mapping
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from skimage.measure import marching_cubes

from phantomfit_anatomy import curve
from phantomfit_anatomy.case import ORGANS
from phantomfit_anatomy.grid import Array, Grid, Indices, Mask, Voxels
from phantomfit_common.cores import side_by_side
from phantomfit_phantom.meshed import Phantom
from phantomfit_phantom.meshing import tetrahedra
from phantomfit_phantom.meshing.level_set import level_set

# Normals count as much as positions this far apart. So the near wall of a thin organ does not pair
# with the target's far wall, which faces the other way.
NORMAL_MM = 8.0
# A surface this near the edge of the field of view may be where the scan ends, not the organ.
EDGE_MM = 2.0
# Points further apart than this are ever less likely to be the same tissue.
REACH_MM = 5.0
# The three Gauss points of a triangle. Corners would do worse: on a convex organ they lie outside.
_WITHIN = (1 + 3 * np.eye(3)) / 6


@dataclass(frozen=True, eq=False)
class Pairs:
    """Matched points of the phantom's and the target's surfaces.

    Pair p asks the point `shares[p] @ nodes` to move by `gaps[p]` mm along `normals[p]`. `shares`
    is a sparse matrix (p, n). `areas` (p,) is the area in mm² that each pair stands for, and
    `distances` (p,) is the full distance in mm between its two points.
    """

    shares: sparse.csr_array
    normals: Array
    gaps: Array
    areas: Array
    distances: Array

    def weights(self, reach_mm: float) -> Array:
        """Return the areas (p,) times Cauchy weights, which halve at a distance `reach_mm`."""
        return self.areas / (1 + (self.distances / reach_mm) ** 2)


def node_springs(pairs: Pairs, weights: Array) -> tuple[Array, Array]:
    """Turn pairs into springs along their normals: nodal stiffnesses (n, 3, 3) and forces (n, 3).

    A pair's stiffness is shared out among its corners, which errs on the stiff side. The forces
    are exact, so repeated steps come to rest in the right place.
    """
    along = np.einsum("p,pi,pj->pij", weights, pairs.normals, pairs.normals).reshape(-1, 9)
    forces = pairs.shares.T @ ((weights * pairs.gaps)[:, None] * pairs.normals)
    return (pairs.shares.T @ along).reshape(-1, 3, 3), forces


class Matcher:
    """A closest-point matcher between a phantom's organs and their surfaces in `targets`.

    `cut` (n,) marks nodes that are never paired, such as those where the source's scan ends. For
    speed, only one in `every` sample points is used.
    """

    def __init__(self, phantom: Phantom, cut: Voxels, targets: "Targets", every: int = 1) -> None:
        self._organs = [
            _OrganMatcher(phantom.surfaces[organ], cut, target, every)
            for organ, target in targets.items()
        ]

    def pairs(self, nodes: Array) -> Pairs:
        """Pair each sample of the phantom at `nodes` with the target's nearest, and vice versa."""
        shares, *others = zip(*side_by_side(lambda it: it.pairs(nodes), self._organs), strict=True)
        return Pairs(sparse.vstack(shares, format="csr"), *map(np.concatenate, others))


class TargetSurface:
    """An organ's smoothed surface: `points` about 1 mm apart, with outward `normals` and `areas`.

    `cut` marks the points that are never paired.
    """

    def __init__(self, mask: Mask, *, several: bool) -> None:
        shape = level_set(mask, several=several)
        indices, faces, *_ = marching_cubes(shape.distance, 0.0)
        self.points = points = shape.grid.to_world(indices)
        slopes = np.array(np.gradient(shape.distance))
        slopes = np.stack([shape.sample(slope, points) for slope in slopes], axis=1)
        self.normals = curve.unit(slopes @ shape.grid.axes.T)
        self.areas = tetrahedra.lump(tetrahedra.areas(points, faces), faces, len(points))
        self.triangles = np.asarray(faces, np.int64)
        self.view = mask.grid
        self.cut = at_edge(mask.grid, self.points)
        self.keys = np.hstack([self.points, NORMAL_MM * self.normals])
        self.tree = KDTree(self.keys, balanced_tree=False)


Targets = Mapping[str, TargetSurface]

# A surface takes a good part of a second, so it is kept for as long as its mask is.
_SURFACES = WeakKeyDictionary[Mask, dict[bool, TargetSurface]]()


def target_surfaces(phantom: Phantom) -> Targets:
    """Return the target's surface of each organ. Each is cached for as long as its mask exists."""
    organs, masks = phantom.organs, phantom.target

    def surface(organ: str) -> TargetSurface:
        known = _SURFACES.setdefault(masks[organ], {})
        if (several := organ not in ORGANS) not in known:
            known[several] = TargetSurface(masks[organ], several=several)
        return known[several]

    return dict(zip(organs, side_by_side(surface, organs), strict=True))


def at_edge(view: Grid, points: Array) -> Voxels:
    """Mark the points (n, 3) that lie at the edge of a scan's field of view, or beyond it."""
    indices = view.to_index(points) + 0.5
    room_mm = np.minimum(indices, view.shape - indices) * view.spacing
    return np.asarray(room_mm.min(axis=1) < EDGE_MM)


class _OrganMatcher:
    """The closest-point matcher of one organ, which compares both positions and normals."""

    def __init__(self, triangles: Indices, cut: Voxels, target: TargetSurface, every: int) -> None:
        self._triangles, self._target = triangles, target
        samples = np.arange(0, 3 * len(triangles), every)
        self._faces = samples // 3
        corners = triangles[self._faces]
        self._shares = sparse.csr_array(
            (_WITHIN[samples % 3].ravel(), corners.ravel(), 3 * np.arange(len(samples) + 1)),
            (len(samples), len(cut)),
        )
        self._cut = cut[corners].any(axis=1)
        self._sample_share = every / 3
        stride = max(1, len(target.points) // len(samples))
        self._seekers = np.arange(0, len(target.points), stride)
        self._seeker_areas = stride * target.areas[self._seekers]

    def pairs(self, nodes: Array) -> tuple[sparse.csr_array, Array, Array, Array, Array]:
        """Match the surfaces in both directions, and return the fields of `Pairs`."""
        target, points = self._target, self._shares @ nodes
        a, b, c = nodes[self._triangles[self._faces]].transpose(1, 0, 2)
        crossed = np.cross(b - a, c - a)
        normals, areas = curve.unit(crossed), np.linalg.norm(crossed, axis=1) / 2
        keys = np.hstack([points, NORMAL_MM * normals])
        ours = np.r_[np.arange(len(points)), KDTree(keys).query(target.keys[self._seekers])[1]]
        theirs = np.r_[target.tree.query(keys)[1], self._seekers]
        areas = np.r_[self._sample_share * areas, self._seeker_areas] / 2

        unseen = self._cut | at_edge(target.view, points)
        kept = ~(unseen[ours] | target.cut[theirs])
        ours, theirs = ours[kept], theirs[kept]
        # Along the mean normal, two points of one sphere have no gap (Rusinkiewicz 2019).
        across = curve.unit(normals[ours] + target.normals[theirs])
        apart = target.points[theirs] - points[ours]
        gaps = np.einsum("ij,ij->i", across, apart)
        return self._shares[ours], across, gaps, areas[kept], np.linalg.norm(apart, axis=1)
