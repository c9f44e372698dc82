"""The channels of a brachytherapy plan that are delivered, and where their source stops.

This follows DICOM PS3.3, C.8.8.13 and C.8.8.15.
"""

import numpy as np
from pydicom.dataset import Dataset

from phantomfit_anatomy.readers.dicom.datasets import numbers
from phantomfit_anatomy.readers.dicom.references import nested

_SAME_PLACE_MM = 0.05


def setup_numbers(group: Dataset) -> set[int]:
    """Return the setup numbers that a fraction group, or a dose's reference to one, names."""
    setups = nested(group, "ReferencedBrachyApplicationSetupSequence")
    return {int(it.ReferencedBrachyApplicationSetupNumber) for it in setups}


def delivered_setups(plan: Dataset) -> list[Dataset]:
    """Return the application setups that the fraction groups name, or all if they name none."""
    named = set().union(*map(setup_numbers, nested(plan, "FractionGroupSequence")))
    setups = list(nested(plan, "ApplicationSetupSequence"))
    if not named or (len(setups) == 1 and len(named) == 1):
        return setups
    return [it for it in setups if int(it.ApplicationSetupNumber) in named]


def dwell_starts(points: list[Dataset]) -> list[int]:
    """Return the indices of the control points at which a dwell begins.

    Each dwell ends at the next control point. The other control points are places that the source
    passes through, such as the afterloader's safe.
    """
    starts, index = [], 0
    while index + 1 < len(points):
        if stays := _same_place(points[index], points[index + 1]):
            starts.append(index)
        index += 2 if stays else 1
    return starts


def _same_place(first: Dataset, second: Dataset) -> bool:
    """Say whether two control points have the same position, in 3D or else along the channel."""
    for keyword in ("ControlPoint3DPosition", "ControlPointRelativePosition"):
        here, there = numbers(first, keyword), numbers(second, keyword)
        if here.size and here.size == there.size:
            return bool(np.abs(here - there).max() <= _SAME_PLACE_MM)
    return False
