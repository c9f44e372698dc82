"""Writes masks as the contours of an RTSTRUCT (DICOM PS3.3, A.19)."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydicom.dataset import Dataset
from pydicom.uid import ImplicitVRLittleEndian, RTStructureSetStorage
from skimage.measure import approximate_polygon, find_contours

from phantomfit_anatomy.grid import Array, Mask
from phantomfit_anatomy.writers.dicom.objects import MARK, Study, decimals, item, new_uid, save
from phantomfit_anatomy.writers.dicom.series import Series

# What planning systems expect a structure set to call its study: Detached Study Management.
_STUDY_CLASS = "1.2.840.10008.3.1.2.3.1"


class Outlined(NamedTuple):
    """A structure to write.

    `shape` is a mask on the series' grid, or a line (n, 3). `kind` is its RTROIInterpretedType,
    such as ORGAN. `colour` is written as #RRGGBB.
    """

    name: str
    colour: str
    kind: str
    shape: Mask | Array


def write_structure_set(
    path: Path,
    study: Study,
    series: Series,
    structures: Sequence[Outlined],
    number: int,
    label: str,
) -> Dataset:
    """Write the structures as an RTSTRUCT on `series`, and return its data set."""
    dataset = study.new(RTStructureSetStorage, "RTSTRUCT", new_uid(), number, f"{label} structures")
    images = item(SeriesInstanceUID=series.uid, ContourImageSequence=series.images)
    referred = item(
        ReferencedSOPClassUID=_STUDY_CLASS,
        ReferencedSOPInstanceUID=study.uid,
        RTReferencedSeriesSequence=[images],
    )
    dataset.update(
        item(
            OperatorsName="",
            FrameOfReferenceUID=series.frame,
            PositionReferenceIndicator="",
            StructureSetLabel=label,
            StructureSetDescription=MARK,
            StructureSetDate=study.date,
            StructureSetTime=study.time,
            ApprovalStatus="UNAPPROVED",
            ReferencedFrameOfReferenceSequence=[
                item(FrameOfReferenceUID=series.frame, RTReferencedStudySequence=[referred])
            ],
            StructureSetROISequence=[],
            ROIContourSequence=[],
            RTROIObservationsSequence=[],
        )
    )
    for roi, (name, colour, kind, shape) in enumerate(structures, 1):
        dataset.StructureSetROISequence.append(
            item(
                ROINumber=roi,
                ROIName=name,
                ReferencedFrameOfReferenceUID=series.frame,
                ROIGenerationAlgorithm="AUTOMATIC",
            )
        )
        drawn = item(ReferencedROINumber=roi, ROIDisplayColor=list(bytes.fromhex(colour[1:])))
        if isinstance(shape, np.ndarray):
            drawn.ContourSequence = [_contour("OPEN_NONPLANAR", shape)]
        elif shape.voxels.any():
            drawn.ContourSequence = list(_contours(shape, series))
        dataset.ROIContourSequence.append(drawn)
        dataset.RTROIObservationsSequence.append(
            item(
                ObservationNumber=roi,
                ReferencedROINumber=roi,
                RTROIInterpretedType=kind,
                ROIInterpreter="",
            )
        )
    # With explicit VR, a length field could not hold a contour of over 64 kB.
    save(dataset, path, ImplicitVRLittleEndian)
    return dataset


def _contours(mask: Mask, series: Series) -> Iterator[Dataset]:
    """Yield a mask's contours, slice by slice, midway between inside and outside voxel centres.

    A hole is a contour within another.
    """
    for k in np.flatnonzero(mask.voxels.any(axis=(0, 1))).tolist():
        for line in find_contours(np.pad(mask.voxels[..., k], 1), 0.5):
            corners = approximate_polygon(line, 0.01)[:-1] - 1
            points = mask.grid.to_world(np.column_stack([corners, np.full(len(corners), k)]))
            contour = _contour("CLOSED_PLANAR", points)
            contour.ContourImageSequence = [series.images[k]]
            yield contour


def _contour(kind: str, points: Array) -> Dataset:
    """Make a contour item of this geometric type from points (n, 3)."""
    return item(
        ContourGeometricType=kind,
        NumberOfContourPoints=len(points),
        ContourData=decimals(points.ravel(), 3),
    )
