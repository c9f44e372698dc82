"""Invents the anatomy that is not contoured: bones, skin, and the rest of the organs.

A contour ends where someone stopped drawing, but the uterus, vagina or gut goes on. Each is
therefore continued, so that a synthetic image has no edge there. Positions are in the source, as
the case has aligned it.
"""

from collections.abc import Callable, Mapping

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from phantomfit_anatomy import curve
from phantomfit_anatomy.distance_maps import DistanceMap
from phantomfit_anatomy.grid import Array, Grid, Mask, move_points
from phantomfit_phantom.exports.kinds import Deformation
from phantomfit_phantom.model.packing import VAGINA_MM
from phantomfit_phantom.model.placement import SQUAT
from phantomfit_phantom.pelvis.made_up_bones import made_up_bones
from phantomfit_phantom.pelvis.wall import find_wall

Shape = Callable[[Array], Array]
"""A function from points (n, 3) to their approximate distance (n,) from a surface, in mm.

The distance is negative inside.
"""

_VOXEL_MM, _FAR_MM = 2.5, 30.0
_CORPUS_MM, _CORPUS_RADIUS_MM, _VAGINA_RADIUS_MM = 45.0, 21.0, 9.0
_LOOP_RADIUS_MM, _LOOP_GRAIN_MM = 9.0, 20.0
# Half-widths, from side to side and from front to back, of a slim body.
_BODY_MM = np.array([165.0, 110.0])


class MadeUpAnatomy:
    """The bones, body, uterus and gut that complete one fit's anatomy, each as a `Shape`.

    `reach` holds the corners (n, 3) of the box in which tissue can move.
    """

    def __init__(self, deformation: Deformation) -> None:
        case, pelvis = deformation.case, deformation.phantom.pelvis
        wall = pelvis.wall if pelvis else find_wall(case)
        back = np.asarray(np.linalg.inv(wall.motion), float)

        def drawn(masks: Mapping[str, Mask]) -> Mask | None:
            return masks.get("source") or (masks["target"].moved(back) if masks else None)

        bones, body = drawn(case.bones), drawn(case.body)
        self.bones: Shape = _smooth(bones) if bones else made_up_bones(wall, case.source["bladder"])
        self.reach = wall.free.cropped().grid.corners()
        self.body = _cylinder(body) if body else _slim_body(self.reach)
        self.uterus = _tubes(_uterus(deformation))
        continued, loops = (
            _tubes(_gut_ends(case.source)),
            _loops(self.reach, case.source["bladder"]),
        )

        def gut(points: Array) -> Array:
            return np.asarray(np.minimum(continued(points), loops(points)))

        self.gut: Shape = gut


def _smooth(mask: Mask) -> DistanceMap:
    """Compute a lightly smoothed distance map of a mask."""
    found = DistanceMap.of(mask, _VOXEL_MM)
    return DistanceMap(found.grid, ndimage.gaussian_filter(found.mm, 0.6))


def _cylinder(body: Mask) -> Shape:
    """Make a shape of the body's outline, extended straight beyond its first and last slices."""
    body = body.upright().cropped()
    slices = round(2 * _FAR_MM / body.grid.spacing[2])
    grid = body.grid.window(np.array([0, 0, -slices]), np.add(body.grid.shape, [0, 0, slices]))
    found = _smooth(Mask(grid, np.pad(body.voxels, ((0, 0), (0, 0), (slices, slices)), "edge")))

    def distance(points: Array) -> Array:
        indices = body.grid.to_index(points)
        indices[:, 2] = indices[:, 2].clip(0, body.grid.shape[2] - 1)
        return found(body.grid.to_world(indices))

    return distance


def _slim_body(reach: Array) -> Shape:
    """Make an elliptical cylinder round the points `reach`, for a case with no body contour."""
    centre, radii = reach.mean(axis=0)[:2], np.maximum(_BODY_MM, np.ptp(reach, axis=0)[:2] / 2 + 42)
    return lambda points: (np.hypot(*((points[:, :2] - centre) / radii).T) - 1) * radii.min()


def _tubes(balls: Array) -> Shape:
    """Make the union of balls (k, 4), each a centre and a radius, that lie closely along lines."""
    tree, radii = KDTree(balls[:, :3]), np.append(balls[:, 3], 0)

    def distance(points: Array) -> Array:
        gaps, nearest = tree.query(points, distance_upper_bound=_FAR_MM)
        return np.asarray(np.minimum(gaps, _FAR_MM) - radii[nearest])

    return distance


def _uterus(deformation: Deformation) -> Array:
    """Place balls (k, 4) along the applicator for the vagina and corpus, if they were not drawn."""
    phantom, line = deformation.phantom, deformation.phantom.applicator
    if phantom.part == "whole":
        return np.empty((0, 4))
    organ = phantom.target["vagina_uterus"].cropped()
    longer = curve.points_at(line, np.arange(-100, curve.length(line) + 100))
    low, high = np.percentile(curve.nearest(longer, organ.points()[::7])[0], [3, 97])
    tip = max(100 + curve.length(line), high + _CORPUS_MM) - _CORPUS_RADIUS_MM / 2
    cervix = min(_CORPUS_RADIUS_MM, 0.8 * np.sqrt(1000 * organ.volume_cc / np.pi / (high - low)))
    stations = [low - VAGINA_MM, low - 15, low + 8, high, tip]
    radii = [_VAGINA_RADIUS_MM, _VAGINA_RADIUS_MM + 2, cervix, cervix, _CORPUS_RADIUS_MM]
    arcs = np.arange(stations[0], tip if phantom.part in SQUAT else stations[2])
    centres = deformation.field.map(curve.points_at(longer, arcs))
    centres = curve.smoothed(move_points(centres, deformation.case.transform), 4.0)
    along = np.linspace(arcs[0], arcs[-1], len(centres))
    return np.column_stack([centres, np.interp(along, stations, radii)])


def _gut_ends(organs: Mapping[str, Mask]) -> Array:
    """Place balls (k, 4) that continue the drawn rectum and sigmoid downward and upward."""
    drawn = [organs[it].cropped() for it in ("rectum", "sigmoid") if it in organs]
    if not drawn:
        return np.empty((0, 4))
    balls, steps = [], np.arange(0.0, 70)
    for mask, way in ((drawn[0], -1), (drawn[-1], 1)):
        points = mask.points()
        heights = way * points[:, 2]
        is_near = np.linalg.norm(points - points[heights.argmax()], axis=1) < 30
        end = points[is_near & (heights > heights.max() - 6)]
        radius = np.clip(np.sqrt(len(end) * mask.grid.voxel_mm3 / 6 / np.pi), 6, 15)
        centres = end.mean(axis=0) + np.outer(steps, [0, 0, way])
        balls.append(np.column_stack([centres, np.interp(steps, [0, 25], [radius, 9])]))
    return np.vstack(balls)


def _loops(reach: Array, bladder: Mask) -> Shape:
    """Make winding tubes above the bladder, along the lines where two random fields are zero."""
    grid = Grid(reach[0], _VOXEL_MM * np.eye(3), (1, 1, 1)).around(reach)
    squares = np.zeros(grid.shape)
    for noise in np.random.default_rng(1).normal(size=(2, *grid.shape)):
        field = ndimage.gaussian_filter(noise, _LOOP_GRAIN_MM / _VOXEL_MM / 2, mode="wrap")
        squares += field**2 / np.mean(np.square(np.gradient(field, _VOXEL_MM))) / 3
    x, y, z = np.moveaxis(grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1)), -1, 0)
    middle, half = reach.mean(axis=0), np.ptp(reach, axis=0) / 2
    aside = np.hypot((x - middle[0]) / half[0], (y - middle[1]) / half[1]) - 0.75
    below = np.percentile(bladder.cropped().points()[:, 2], 90) - z
    outside = np.maximum(np.maximum(below, aside * half[:2].min()), 0)
    return DistanceMap(grid, np.sqrt(1.5 * squares) + outside - _LOOP_RADIUS_MM)
