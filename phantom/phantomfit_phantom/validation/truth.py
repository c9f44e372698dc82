"""A deformed phantom as the truth that registrations are measured against."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt

from phantomfit_anatomy.field import Field
from phantomfit_anatomy.grid import Array, Mask, move_points
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_anatomy.readers.registrations import Registration
from phantomfit_anatomy.warping import pulled_mask
from phantomfit_phantom.alternatives import Alternatives
from phantomfit_phantom.exports.kinds import Deformation
from phantomfit_phantom.pelvis.made_up_bones import made_up_bones

TISSUE_MM = 20.0
"""The tissue between the organs is scored up to this far from them."""
_BONES_MM, _SAMPLE_MM = 100.0, 3.0


class Partners(NamedTuple):
    """Corresponding points (n, 3) in the target, the source and the aligned source."""

    target: Array
    source: Array
    aligned: Array

    def source_for(self, registration: Registration) -> Array:
        """Return the source points in the frame that the registration uses."""
        return self.aligned if registration.aligned else self.source

    def start_for(self, registration: Registration) -> Array:
        """Return the points on the side where the registration's stored map starts."""
        return self.source_for(registration) if registration.forward else self.target

    def misses(self, registration: Registration) -> Array:
        """Compute the registration's error (n,) in mm, in the direction that its file stores.

        The error is NaN at points that the registration does not cover.
        """
        source = self.source_for(registration)
        if registration.forward:
            return np.asarray(np.linalg.norm(registration.to_target(source) - self.target, axis=1))
        return np.asarray(np.linalg.norm(registration.to_source(self.target) - source, axis=1))


@dataclass(frozen=True, eq=False)
class Truth:
    """A fit that serves as the ground truth, with any equally good alternatives to it."""

    deformation: Deformation
    alternatives: Alternatives | None = None

    @cached_property
    def organs(self) -> Mapping[str, Partners]:
        """Each organ's voxels on the target's grid."""
        grid = self.deformation.field.grid
        labels = self.deformation.labels(grid)
        return {
            organ: self.at(Mask(grid, labels == ORGAN_TABLE[organ].label).points())
            for organ in self.deformation.phantom.organs
        }

    @cached_property
    def surroundings(self) -> Mapping[str, Partners]:
        """Sampled voxels of the `tissue` near the organs, and of the `bones`.

        A case that names no bones has `assumed_bones` instead, as its synthetic pairs show them.
        The result is empty in models 1 and 2, since their field is only an interpolation there.
        """
        case, field = self.deformation.case, self.deformation.field
        if (pelvis := self.deformation.phantom.pelvis) is None:
            return {}
        grid = field.grid.around(self.deformation.nodes, _BONES_MM, clip=True).strided(_SAMPLE_MM)
        gaps = distance_transform_edt(self.deformation.labels(grid) == 0, grid.spacing).ravel()
        points = self.at(grid.to_world(np.indices(grid.shape).reshape(3, -1).T))
        if case.bones:
            side, mask = next(iter(case.bones.items()))
            bones = {"bones": mask.contains(points.aligned if side == "source" else points.target)}
        else:
            bones = {
                "assumed_bones": made_up_bones(pelvis.wall, case.source["bladder"])(points.aligned)
                < 0
            }
        is_tissue = (gaps > 0) & (gaps <= TISSUE_MM) & pelvis.wall.free.contains(points.aligned)
        return {
            name: Partners(*(it[inside] for it in points))
            for name, inside in {"tissue": is_tissue, **bones}.items()
            if inside.any()
        }

    @cached_property
    def contours(self) -> Mapping[str, Mask]:
        """The source's organs as the true field carries them, just as a test pair has them."""
        field = self.deformation.field
        masks = self.deformation.source_masks
        return {organ: pulled_mask(mask, field.map, field.grid) for organ, mask in masks.items()}

    def at(self, target: Array) -> Partners:
        """Pair target points (n, 3) with their true source points."""
        return self.between(target, self.deformation.field.map(target))

    def between(self, target: Array, source: Array) -> Partners:
        """Pair target points (n, 3) with the given source points, in the source's own frame."""
        return Partners(target, source, move_points(source, self.deformation.case.transform))

    def uncertainty(self, target: Array) -> Array | None:
        """Estimate how far (n,) in mm the truth itself may be off at target points (n, 3).

        That is a refined fit's 95% radius. Otherwise it is the distance to the farthest alternative
        fit, if there are any.
        """
        if known := self.deformation.uncertainty:
            return known.radius_mm(target)
        if not self._fields:
            return None
        base, *others = (field.map(target) for field in self._fields)
        return np.asarray(np.max([np.linalg.norm(it - base, axis=1) for it in others], axis=0))

    @cached_property
    def radii_mm(self) -> Mapping[str, Array]:
        """The `uncertainty` at each organ's voxels, if there is one."""
        if known := self.deformation.uncertainty:
            grid = self.deformation.field.grid.around(self.deformation.nodes, 2.0, clip=True)
            radii = known.radius_map(grid)
            return {
                organ: radii[*np.rint(grid.to_index(it.target)).astype(int).T].astype(float)
                for organ, it in self.organs.items()
            }
        spreads = {organ: self.uncertainty(it.target) for organ, it in self.organs.items()}
        return {organ: mm for organ, mm in spreads.items() if mm is not None}

    @cached_property
    def _fields(self) -> list[Field]:
        return self.alternatives.fields(self.deformation) if self.alternatives else []
