"""Aligns two scans rigidly: on their bones, their images, their applicators or their organs.

Every method gives the same matrix on every run, so that a fit which starts from it can be resumed.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, get_args

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from phantomfit_anatomy import curve
from phantomfit_anatomy.distance_maps import DistanceMap, surface_points
from phantomfit_anatomy.grid import Array, Grid, Mask, move_points
from phantomfit_anatomy.scan import Scan
from phantomfit_anatomy.writers.images import itk_image
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError

Method = Literal["bones", "images", "applicator", "organs"]
METHODS: tuple[Method, ...] = get_args(Method)
"""The alignment methods, in order of preference."""

_NEEDS = {
    "bones": "a structure of the bones",
    "images": "the images",
    "applicator": "a tandem",
    "organs": "an organ in common",
}
# The pelvic ring lies within this distance of the organs' centre, along L, P and S.
_PELVIS_MM = np.array([140.0, 100.0, 100.0])
_VOXEL_MM = 2.0
# A patient lies on the couch in nearly the same way each time, and her organs stay in her pelvis.
_MOST_DEGREES, _MOST_SHIFT_MM = 30.0, 50.0
# The organs move relative to the applicator, so they get only enough weight to fix the rotation
# about the tandem's axis.
_ORGANS_WEIGHT = 0.3


@dataclass(frozen=True, eq=False)
class Anatomy:
    """The parts of one scan that an alignment can use, in the scan's own frame.

    Attributes:
        organs: Its organs and targets, by role.
        tandem: The tandem's centreline (n, 3), which runs either way.
        read_scan: Reads its image, if it has one.
    """

    organs: Mapping[str, Mask]
    bones: Mask | None = None
    tandem: Array | None = None
    read_scan: Callable[[], Scan] | None = None

    @cached_property
    def centres(self) -> dict[str, Array]:
        """The centroid (3,) of each organ, by role."""
        return {role: mask.cropped().points().mean(axis=0) for role, mask in self.organs.items()}

    @cached_property
    def pelvis(self) -> Scan | None:
        """The image, cropped round the organs and resampled on 2 mm voxels, or None."""
        if self.read_scan is None:
            return None
        scan, middle = self.read_scan(), np.mean(list(self.centres.values()), axis=0)
        corners = scan.grid.corners()
        low = np.maximum(middle - _PELVIS_MM, corners.min(axis=0))
        high = np.maximum(np.minimum(middle + _PELVIS_MM, corners.max(axis=0)), low + 2 * _VOXEL_MM)
        i, j, k = ((high - low) // _VOXEL_MM + 1).astype(int).tolist()
        return scan.on(Grid(low, _VOXEL_MM * np.eye(3), (i, j, k)))

    def offers(self, method: Method) -> bool:
        """Say whether this scan has what the method needs."""
        parts = {"bones": self.bones, "images": self.read_scan, "applicator": self.tandem}
        return parts.get(method, self.organs) is not None


def chosen_method(source: Anatomy, target: Anatomy, wanted: Method | None = None) -> Method:
    """Return the `wanted` method, or else the best one that both scans allow.

    Raises `InputError` if a scan lacks what the method needs.
    """
    methods = METHODS if wanted is None else (wanted,)
    for method in methods:
        if source.offers(method) and target.offers(method):
            return method
    raise InputError(f"aligning on the {wanted} needs {_NEEDS[methods[-1]]} in both scans")


def align(source: Anatomy, target: Anatomy, method: Method) -> Array:
    """Find the (4, 4) transform from the source's frame to the target's. Raises `InputError`."""
    if not (shared := [role for role in source.centres if role in target.centres]):
        raise InputError(f"aligning the scans needs {_NEEDS['organs']}")
    before, after = (np.array([it.centres[role] for role in shared]) for it in (source, target))
    start = np.eye(4)
    start[:3, 3] = (after - before).mean(axis=0)
    if method == "bones":
        assert source.bones is not None
        assert target.bones is not None
        found = bones_motion(source.bones, target.bones, start, after.mean(axis=0))
    elif method == "images":
        assert source.pelvis is not None
        assert target.pelvis is not None
        found = _on_images(source.pelvis, target.pelvis, start, after.mean(axis=0))
    elif method == "applicator":
        assert source.tandem is not None
        assert target.tandem is not None
        return _rounded(_on_tandems(source.tandem, target.tandem, before, after))
    else:
        found = start
    degrees = np.degrees(Rotation.from_matrix(found[:3, :3]).magnitude())
    shift_mm = np.linalg.norm((move_points(before, found) - after).mean(axis=0))
    if degrees > _MOST_DEGREES or shift_mm > _MOST_SHIFT_MM:
        raise InputError(
            f"aligning on the {method} failed: it turns the scan by {degrees:.0f}° and leaves the"
            f" organs {shift_mm:.0f} mm apart. Choose another way, or give a registration"
        )
    return _rounded(found)


def turned_about(centre: Array, motion: Array) -> Array:
    """Build a (4, 4) rigid transform that rotates about `centre` and then translates.

    `motion` (6,) holds the rotation vector in radians, followed by the translation in mm.
    """
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(motion[:3]).as_matrix()
    matrix[:3, 3] = centre - matrix[:3, :3] @ centre + motion[3:]
    return matrix


def _rounded(matrix: Array) -> Array:
    """Round a rigid transform, to drop the last digits in which two machines may differ."""
    turn = Rotation.from_matrix(matrix[:3, :3]).as_rotvec().round(5)
    return turned_about(np.zeros(3), np.r_[turn, matrix[:3, 3].round(2)])


def bones_motion(source: Mask, target: Mask, start: Array, centre: Array) -> Array:
    """Find the (4, 4) transform that puts the source's bones on the target's, from `start`.

    The scans are drawn to different heights. The loss therefore ignores surfaces that stay far
    apart, and what counts as far is narrowed step by step.
    """
    maps = [DistanceMap.of(it, _VOXEL_MM) for it in (target, source)]
    points = [surface_points(it, 3000) for it in (source, target)]

    def gaps(motion: Array) -> Array:
        matrix = turned_about(centre, motion) @ start
        inverse = np.asarray(np.linalg.inv(matrix), float)
        there, back = move_points(points[0], matrix), move_points(points[1], inverse)
        return np.asarray(np.r_[maps[0](there), maps[1](back)])

    motion, scales = np.zeros(6), np.repeat([0.01, 1.0], 3)
    for far_mm in (15.0, 5.0, 1.5):
        motion = least_squares(
            gaps, motion, loss="cauchy", f_scale=far_mm, x_scale=scales, ftol=1e-5, max_nfev=40
        ).x
    return np.asarray(turned_about(centre, motion) @ start)


def _on_images(source: Scan, target: Scan, start: Array, centre: Array) -> Array:
    """Align two images by maximizing their mutual information, which also suits a CT with an MR."""
    import SimpleITK as sitk

    fixed, moving = (itk_image(it.grid, _without_extremes(it)) for it in (target, source))
    transform = sitk.Euler3DTransform(centre.tolist(), 0, 0, 0, (-start[:3, 3]).tolist())
    method = sitk.ImageRegistrationMethod()
    method.SetNumberOfThreads(1)
    method.SetNumberOfWorkUnits(1)
    method.SetMetricAsMattesMutualInformation(32)
    method.SetMetricSamplingStrategy(method.RANDOM)
    method.SetMetricSamplingPercentagePerLevel([0.5, 0.15, 0.02], seed=1)
    method.MetricUseFixedImageGradientFilterOff()
    method.MetricUseMovingImageGradientFilterOff()
    method.SetOptimizerAsRegularStepGradientDescent(2.0, 0.01, 100, gradientMagnitudeTolerance=1e-9)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetShrinkFactorsPerLevel([4, 2, 1])
    method.SetSmoothingSigmasPerLevel([6, 3, 1])
    method.SetInterpolator(sitk.sitkLinear)
    method.SetInitialTransform(transform, inPlace=True)
    try:
        method.Execute(fixed, moving)
    except RuntimeError as error:
        raise InputError("aligning on the images failed: they hardly overlap") from error
    origin, *tips = np.array([transform.TransformPoint(p) for p in np.eye(4, 3, -1).tolist()])
    to_source = np.vstack([np.column_stack([*(tips - origin), origin]), [0, 0, 0, 1]])
    return np.asarray(np.linalg.inv(to_source), float)


def _without_extremes(scan: Scan) -> Array:
    """Clip the extreme values, since metal would otherwise take up most of the histogram's bins."""
    low, high = np.percentile(scan.values, [0.5, 99.5])
    return np.asarray(np.clip(scan.values, low, high), np.float32)


def _on_tandems(source: Array, target: Array, before: Array, after: Array) -> Array:
    """Align the tandems from their tips, over the length that both have.

    `before` and `after` (n, 3) are the organs' centroids in the source and in the target.
    """
    lines = [it if it[0, 2] >= it[-1, 2] else it[::-1] for it in (source, target)]
    arcs = np.linspace(0, min(map(curve.length, lines)), 20)
    tandems = [curve.points_at(line, arcs) for line in lines]
    start, end = (it.mean(axis=0) for it in tandems)
    # Only the organs' directions from the tandem count, each as if it lay 20 mm away.
    source_rays = np.vstack([tandems[0] - start, 20 * curve.unit(before - start)])
    target_rays = np.vstack([tandems[1] - end, 20 * curve.unit(after - end)])
    weights = np.r_[np.ones(len(arcs)), np.full(len(before), _ORGANS_WEIGHT)]
    turn = Rotation.align_vectors(target_rays, source_rays, weights)[0]
    return turned_about(start, np.r_[turn.as_rotvec(), end - start])


def named_method(name: str | None) -> Method | None:
    """Parse a method's name, giving None for `auto`. Raises `InputError` if it is unknown."""
    if (word := (name or "auto").lower()) not in ("auto", *METHODS):
        raise InputError(f"{argument('align')} must be auto, {', '.join(METHODS)}, not {name!r}")
    return next((it for it in METHODS if it == word), None)
