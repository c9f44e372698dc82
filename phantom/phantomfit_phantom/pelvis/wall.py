"""Where the tissue can move: inside the body, outside the bones, and not far from the organs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from phantomfit_anatomy.alignment import bones_motion
from phantomfit_anatomy.case import Case
from phantomfit_anatomy.distance_maps import DistanceMap, surface_points
from phantomfit_anatomy.grid import Array, Grid, Mask, Voxels, move_points
from phantomfit_phantom.meshing.voxelize import enclosed

# How far from the organs' convex hull the tissue is held, without bones and with them.
ASSUMED_WALL_MM, FARTHEST_WALL_MM = 40.0, 60.0
# Contours of bones differ by their own errors, so a smaller motion between them counts as none.
LEAST_BONE_MOTION_MM = 1.0
# Two bone surfaces match where they lie this close, and this share of the source's must match.
_MEETING_MM, _LEAST_MEETING = 1.5, 0.4
_VOXEL_MM = 3.0
# A contour of bone or skin may touch an organ, which must still be free to move.
_CLEAR_MM = 3.0


@dataclass(frozen=True, eq=False)
class Wall:
    """The rigid surroundings of the tissue.

    Attributes:
        free: Where tissue can move, in the source as the case has aligned it.
        motion: The (4, 4) rigid map by which the wall goes from there to the target.
        has_bones: Whether the case named bones. Otherwise the wall is an assumption.
    """

    free: Mask
    motion: Array
    has_bones: bool

    @cached_property
    def room(self) -> Array:
        """Each voxel's distance in mm to the nearest one that is held."""
        return _distance_within(self.free.voxels)

    @property
    def description(self) -> str:
        """A sentence for the user about what holds the tissue."""
        if not self.has_bones:
            return (
                f"The case names no bones, so the tissue is held {ASSUMED_WALL_MM:g} mm from the "
                "organs, at an assumed pelvic wall."
            )
        if np.array_equal(self.motion, np.eye(4)):
            return "The bones hold the tissue, and do not move."
        points = self.free.grid.corners().mean(axis=0)
        shift = np.linalg.norm(move_points(points, self.motion) - points)
        turn = np.degrees(Rotation.from_matrix(self.motion[:3, :3]).magnitude())
        return (
            f"The bones hold the tissue. They lie {shift:.1f} mm and {turn:.1f}° apart in the "
            "aligned scans, and move by that as one rigid body."
        )

    def room_mm(self, points: Array) -> Array:
        """Interpolate the distance (k,) in mm to the wall at points (k, 3).

        It is zero in the wall.
        """
        indices = self.free.grid.to_index(points).T
        return np.asarray(ndimage.map_coordinates(self.room, indices, order=1))


def find_wall(case: Case) -> Wall:
    """Build the pelvic wall from the case's bones and skin, or assume one where it has none."""
    motion = _motion(case)
    back = np.asarray(np.linalg.inv(motion), float)
    organs = np.vstack([
        *(surface_points(it, 4000) for it in case.source.values()),
        *(move_points(surface_points(it, 4000), back) for it in case.target.values()),
    ])  # fmt: skip
    sides = {"source": np.eye(4), "target": back}
    bones, bodies = (
        [mask.moved(sides[side]) for side, mask in own.items()] for own in (case.bones, case.body)
    )
    reach_mm = FARTHEST_WALL_MM if bones else ASSUMED_WALL_MM
    middle = organs.mean(axis=0).round()
    grid = Grid(middle, _VOXEL_MM * np.eye(3), (1, 1, 1)).around(organs, reach_mm + 3 * _VOXEL_MM)

    gap = _distance_within(~_marked(grid, organs))
    free = _distance_within(~_hull(grid, organs)) < reach_mm
    for mask in bones:
        free &= ~ndimage.binary_dilation(mask.on(grid).voxels | _touched(grid, mask))
    if bodies:
        free &= ndimage.binary_erosion(np.any([_body_on(grid, it) for it in bodies], axis=0))
    inside = [*case.source.values(), *(it.moved(back) for it in case.target.values())]
    free |= (gap <= _CLEAR_MM) | np.any([it.on(grid).voxels for it in inside], axis=0)
    return Wall(Mask(grid, free), motion, bool(bones))


def _motion(case: Case) -> Array:
    """Find the rigid motion (4, 4) of the bones from the aligned source to the target.

    Scans that were aligned on the applicator have their bones in different places. A motion counts
    only if it brings the bones together. Otherwise it merely reflects that different bones were
    drawn in the two scans, and the identity is returned.
    """
    if len(case.bones) < 2:
        return np.eye(4)
    source, target = case.bones["source"], case.bones["target"]
    motion = bones_motion(source, target, np.eye(4), case.applicator.mean(axis=0))
    distance, points = DistanceMap.of(target, _VOXEL_MM), surface_points(source, 2000)
    moved = move_points(points, motion)
    before, after = (float(np.mean(np.abs(distance(it)) < _MEETING_MM)) for it in (points, moved))
    is_large = np.linalg.norm(moved - points, axis=1).mean() >= LEAST_BONE_MOTION_MM
    return motion if is_large and after > max(before, _LEAST_MEETING) else np.eye(4)


def _distance_within(voxels: Voxels) -> Array:
    """Compute each marked voxel's distance in mm to the nearest unmarked one."""
    return np.asarray(_VOXEL_MM * ndimage.distance_transform_edt(voxels))


def _marked(grid: Grid, points: Array) -> Voxels:
    """Mark the voxels that contain any of the points (n, 3)."""
    indices = np.rint(grid.to_index(points)).astype(int)
    voxels = np.zeros(grid.shape, bool)
    voxels[*indices[((indices >= 0) & (indices < grid.shape)).all(axis=1)].T] = True
    return voxels


def _touched(grid: Grid, mask: Mask) -> Voxels:
    """Mark the voxels that the mask's surface crosses, so that no thin plate of bone is lost."""
    return _marked(grid, surface_points(mask, 200_000))


def _hull(grid: Grid, points: Array) -> Voxels:
    """Mark the voxels inside the convex hull of the points (n, 3)."""
    hull = ConvexHull(points)
    a, b, c = points[hull.simplices].transpose(1, 0, 2)
    inward = np.sum(np.cross(b - a, c - a) * hull.equations[:, :3], axis=1) < 0
    return enclosed(
        points, np.where(inward[:, None], hull.simplices[:, ::-1], hull.simplices), grid
    )


def _body_on(grid: Grid, body: Mask) -> Voxels:
    """Resample the body onto a grid, extending it beyond its first and last drawn slices."""
    body = body.upright().cropped()
    indices = np.rint(body.grid.to_index(grid.to_world(np.indices(grid.shape).T))).astype(int).T
    indices[2] = indices[2].clip(0, body.grid.shape[2] - 1)
    within = np.all(
        [(it >= 0) & (it < n) for it, n in zip(indices, body.grid.shape, strict=True)], 0
    )
    return np.asarray(within & body.voxels[*np.where(within, indices, 0)])
