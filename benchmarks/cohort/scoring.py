"""Scores a displacement field on a pair, whatever method made it."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import SimpleITK as sitk

from benchmarks.cohort.images import Sampled, grid_of, values_of
from phantomfit_anatomy.organs import ORGAN_TABLE

# Landmarks in the tissue within BETWEEN_MM of an organ are labelled BETWEEN, those in bone BONES.
BETWEEN, BETWEEN_MM, BONES = 0, 20.0, 9


class OrganScore(NamedTuple):
    """One organ's Dice, mean landmark error and number of folded voxels.

    `folded` counts the target organ's voxels at which the Jacobian is not positive.
    """

    dice: float
    landmark_mm: float
    folded: int


class Score(NamedTuple):
    """A field's scores on one pair. The means give each organ the same weight.

    `between_mm` and `bones_mm` are the errors at those landmarks, where a pair has any.
    `folded_anywhere` counts the folded voxels of the whole scan.
    """

    organs: dict[str, OrganScore]
    between_mm: float | None = None
    bones_mm: float | None = None
    folded_anywhere: int = 0

    @property
    def dice(self) -> float:
        return float(np.mean([organ.dice for organ in self.organs.values()]))

    @property
    def landmark_mm(self) -> float:
        return float(np.mean([organ.landmark_mm for organ in self.organs.values()]))

    @property
    def folded(self) -> int:
        return sum(organ.folded for organ in self.organs.values())


def score_field(pair: Path, field_file: Path | None) -> Score:
    """Score a displacement field on a pair by Dice, landmark error and folding.

    As in ITK, the field takes the target's point x to the source's x + u(x), in LPS mm. It may lie
    on any grid that covers the target's organs. None scores the scans as they are.
    """
    source, target = (sitk.ReadImage(pair / f"{side}.nii.gz") for side in ("source", "target"))
    grid, labels = grid_of(target), values_of(target)
    transform = sitk.Transform()
    if field_file:
        field = sitk.ReadImage(field_file)
        if field.GetNumberOfComponentsPerPixel() != 3 or not np.isfinite(values_of(field)).all():
            raise ValueError(f"{field_file} is not a field of finite displacements")
        at = grid_of(field).to_index(grid.to_world(np.argwhere(labels)))
        if (at < -0.5).any() or (at > np.array(field.GetSize()) - 0.5).any():
            raise ValueError(f"{field_file} does not cover the target's organs")
        transform = sitk.DisplacementFieldTransform(sitk.Cast(field, sitk.sitkVectorFloat64))
    resampled = values_of(sitk.Resample(source, target, transform, sitk.sitkNearestNeighbor))

    # ITK's own Jacobian filter ignores the direction of an oblique grid.
    shifts = values_of(
        sitk.TransformToDisplacementField(
            transform,
            sitk.sitkVectorFloat64,
            target.GetSize(),
            target.GetOrigin(),
            target.GetSpacing(),
            target.GetDirection(),
        )
    )
    a, b, c = (Sampled(grid, shifts[..., i]).gradient().values + np.eye(3)[i] for i in range(3))
    folded = labels[np.sum(a * np.cross(b, c), axis=-1) <= 0]

    landmarks = np.loadtxt(pair / "landmarks.csv", delimiter=",", skiprows=1, ndmin=2)
    mapped = np.array([transform.TransformPoint(point) for point in landmarks[:, 1:4].tolist()])
    errors = np.linalg.norm(mapped - landmarks[:, 4:], axis=1)

    scores = {}
    for name, organ in ORGAN_TABLE.items():
        drawn, found = labels == organ.label, resampled == organ.label
        if drawn.any():
            scores[name] = OrganScore(
                float(2 * (drawn & found).sum() / (drawn.sum() + found.sum())),
                float(errors[landmarks[:, 0] == organ.label].mean()),
                int((folded == organ.label).sum()),
            )
    groups = (errors[landmarks[:, 0] == label] for label in (BETWEEN, BONES))
    between, bones = (float(it.mean()) if len(it) else None for it in groups)
    return Score(scores, between, bones, len(folded))
