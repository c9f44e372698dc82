"""Writes a field as a Deformable Spatial Registration (DICOM PS3.3, A.39.2 and C.20.3)."""

from importlib.metadata import version
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset
from pydicom.uid import DeformableSpatialRegistrationStorage

from phantomfit_anatomy.field import Field
from phantomfit_anatomy.writers.dicom.objects import MARK, Study, decimals, item, new_uid, save
from phantomfit_anatomy.writers.dicom.series import Series, orientation


def write_registration(
    path: Path, study: Study, field: Field, fixed: Series, moving: Series, number: int
) -> None:
    """`field` leads from the fixed frame to the moving one. Its grid is square and right-handed."""
    grid = field.grid
    vectors = item(
        ImagePositionPatient=decimals(grid.origin),
        ImageOrientationPatient=orientation(grid),
        GridDimensions=list(grid.shape),
        GridResolution=grid.spacing.tolist(),
        VectorGridData=np.ascontiguousarray(field.vectors.swapaxes(0, 2), "<f4").tobytes(),
    )
    own = _frame(fixed, "125021", "Frame of Reference Identity")
    deformed = _frame(moving, "125024", "Image Content-based Alignment")
    deformed.DeformableRegistrationGridSequence = [vectors]
    # The field holds the rigid part too. Some readers insist on both matrices.
    for when in ("Pre", "Post"):
        identity = item(
            FrameOfReferenceTransformationMatrix=decimals(np.eye(4).ravel()),
            FrameOfReferenceTransformationMatrixType="RIGID",
        )
        setattr(deformed, f"{when}DeformationMatrixRegistrationSequence", [identity])
    dataset = study.new(
        DeformableSpatialRegistrationStorage, "REG", new_uid(), number, "True field"
    )
    dataset.update(
        item(
            FrameOfReferenceUID=fixed.frame,
            PositionReferenceIndicator="",
            BodyPartExamined="PELVIS",
            DeviceSerialNumber="none",
            SoftwareVersions=version("phantomfit"),
            ContentDate=study.date,
            ContentTime=study.time,
            ContentLabel="TRUE_FIELD",
            ContentDescription=MARK,
            ContentCreatorName="",
            DeformableRegistrationSequence=[deformed, own],
            ReferencedSeriesSequence=[
                item(SeriesInstanceUID=it.uid, ReferencedInstanceSequence=it.images)
                for it in (fixed, moving)
            ],
        )
    )
    save(dataset, path)


def _frame(series: Series, code: str, meaning: str) -> Dataset:
    return item(
        SourceFrameOfReferenceUID=series.frame,
        ReferencedImageSequence=series.images,
        RegistrationTypeCodeSequence=[
            item(CodeValue=code, CodingSchemeDesignator="DCM", CodeMeaning=meaning)
        ],
    )
