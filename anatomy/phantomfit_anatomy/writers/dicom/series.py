"""Writes a scan as a CT or MR series (DICOM PS3.3, A.3 and A.4)."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydicom.dataset import Dataset
from pydicom.uid import UID, CTImageStorage, MRImageStorage

from phantomfit_anatomy.grid import Grid
from phantomfit_anatomy.scan import Scan
from phantomfit_anatomy.writers.dicom.objects import (
    MARK,
    Study,
    decimals,
    item,
    new_uid,
    reference,
    save,
)

_CT: dict[str, Any] = {
    "ImageType": ["DERIVED", "SECONDARY", "AXIAL"],
    "RescaleIntercept": 0,
    "RescaleSlope": 1,
    "KVP": None,
    "AcquisitionNumber": None,
}
_MR: dict[str, Any] = {
    "ImageType": ["DERIVED", "SECONDARY", "OTHER"],
    "ScanningSequence": "RM",
    "SequenceVariant": "NONE",
    "ScanOptions": "",
    "MRAcquisitionType": "",
    "RepetitionTime": None,
    "EchoTime": None,
    "EchoTrainLength": None,
}


class Series(NamedTuple):
    """A series that other objects refer to. `images` refer to its slices, in the grid's order."""

    uid: UID
    frame: UID
    grid: Grid
    images: list[Dataset]


def orientation(grid: Grid) -> list[str]:
    """Return a grid's ImageOrientationPatient: the direction cosines of its i and j axes."""
    return decimals((grid.axes / grid.spacing)[:, :2].T.ravel(), 9)


def write_series(folder: Path, study: Study, scan: Scan, number: int, description: str) -> Series:
    """Write a scan as one file per slice, in a new frame of reference.

    Values are rounded to 16-bit integers.
    """
    grid, is_ct = scan.grid, scan.modality == "CT"
    series = Series(new_uid(), new_uid(), grid, [])
    low, high = np.percentile(scan.values[::4, ::4], [1, 99.5])
    shared = (_CT if is_ct else _MR) | {
        "FrameOfReferenceUID": series.frame,
        "PositionReferenceIndicator": "",
        "PatientPosition": "HFS",
        "BodyPartExamined": "PELVIS",
        "DerivationDescription": MARK,
        "ImageComments": MARK,
        "ImageOrientationPatient": orientation(grid),
        "PixelSpacing": decimals(grid.spacing[1::-1]),
        "SliceThickness": decimals(grid.spacing[2:])[0],
        "Columns": grid.shape[0],
        "Rows": grid.shape[1],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 1,
        "WindowCenter": 40 if is_ct else round(float(low + high) / 2),
        "WindowWidth": 400 if is_ct else max(round(float(high - low)), 1),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for k in range(grid.shape[2]):
        kind = CTImageStorage if is_ct else MRImageStorage
        image = study.new(kind, scan.modality, series.uid, number, description)
        image.update(item(**shared))
        image.InstanceNumber = k + 1
        image.ImagePositionPatient = decimals(grid.to_world(np.array([0, 0, k])))
        pixels = np.clip(np.rint(scan.values[..., k].T), -(2**15), 2**15 - 1)
        image.add_new("PixelData", "OW", pixels.astype("<i2").tobytes())
        save(image, folder / f"{scan.modality}{k + 1:04}.dcm")
        series.images.append(reference(image))
    return series
