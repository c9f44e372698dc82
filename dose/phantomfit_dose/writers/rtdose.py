"""Writes a dose grid as an RTDOSE (DICOM PS3.3, A.18 and C.8.8.3)."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydicom.dataset import Dataset
from pydicom.tag import Tag
from pydicom.uid import RTDoseStorage, RTPlanStorage

from phantomfit_anatomy.grid import Grid
from phantomfit_anatomy.writers.dicom.objects import (
    Study,
    decimals,
    give_identity,
    item,
    new_uid,
    save,
)
from phantomfit_anatomy.writers.dicom.series import orientation

MOST_GY = 1000.0
"""Higher doses, which occur only beside a dwell, are stored as this."""

# Values have 16 bits, because dciodvfy cannot read 32. So a step is at most 0.016 Gy.
_STEPS = 65_535


class DoseHeader(NamedTuple):
    """The descriptive attributes of an RTDOSE that is to be written.

    Attributes:
        frame: The frame of reference of the scan that it lies on.
        plan_uids: The plans that it is the dose of.
        description: A few words for the series. `comment` may have 64 characters.
        identity: A file of the patient, if her identity is to be copied from it.
    """

    frame: str | None
    plan_uids: Sequence[str]
    kind: Literal["PHYSICAL", "EFFECTIVE"]
    description: str
    comment: str = ""
    identity: Dataset | None = None


def write_rtdose(
    path: Path, study: Study, grid: Grid, gy: NDArray[np.float32], header: DoseHeader
) -> None:
    """Write `gy` (i, j, k), on a right-handed grid. DICOM has no unknown dose, so NaN becomes 0."""
    kept = np.clip(np.nan_to_num(gy.T), 0, MOST_GY)
    step_gy = round(float(kept.max()) / _STEPS + 1e-8, 8)
    dataset = study.new(RTDoseStorage, "RTDOSE", new_uid(), 901, header.description)
    give_identity(dataset, header.identity)
    plans = [
        item(ReferencedSOPClassUID=RTPlanStorage, ReferencedSOPInstanceUID=uid)
        for uid in dict.fromkeys(header.plan_uids or [new_uid()])
    ]
    dataset.update(
        item(
            OperatorsName="",
            FrameOfReferenceUID=header.frame or new_uid(),
            PositionReferenceIndicator="",
            ContentDate=study.date,
            ContentTime=study.time,
            ImagePositionPatient=decimals(grid.origin),
            ImageOrientationPatient=orientation(grid),
            PixelSpacing=decimals(grid.spacing[1::-1]),
            SliceThickness=decimals(grid.spacing[2:])[0],
            Columns=grid.shape[0],
            Rows=grid.shape[1],
            NumberOfFrames=grid.shape[2],
            FrameIncrementPointer=Tag("GridFrameOffsetVector"),
            GridFrameOffsetVector=decimals(grid.spacing[2] * np.arange(grid.shape[2])),
            SamplesPerPixel=1,
            PhotometricInterpretation="MONOCHROME2",
            BitsAllocated=16,
            BitsStored=16,
            HighBit=15,
            PixelRepresentation=0,
            DoseUnits="GY",
            DoseType=header.kind,
            DoseComment=header.comment[:64],
            DoseSummationType="MULTI_PLAN" if len(plans) > 1 else "PLAN",
            DoseGridScaling=decimals([step_gy], 8)[0],
            ReferencedRTPlanSequence=plans,
        )
    )
    stored = np.rint(kept / step_gy).astype("<u2", order="C")
    dataset.add_new("PixelData", "OW", stored.tobytes())
    save(dataset, path)
