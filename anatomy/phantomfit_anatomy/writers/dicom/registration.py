"""Writes a field as a Deformable Spatial Registration (DICOM PS3.3, A.39.2 and C.20.3)."""

from importlib.metadata import version
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset
from pydicom.uid import DeformableSpatialRegistrationStorage

from phantomfit_anatomy.field import Field
from phantomfit_anatomy.grid import Grid
from phantomfit_anatomy.writers.dicom.objects import MARK, Study, decimals, item, new_uid, save
from phantomfit_anatomy.writers.dicom.series import Series, orientation

_ROOMY_VOXELS = 2**22


def write_registration(
    path: Path, study: Study, field: Field, fixed: Series, moving: Series, number: int
) -> None:
    """Write a test pair's true `field`, which leads from the fixed frame to the moving one."""
    save(registration_dataset(study, field, fixed, moving, number, "True field"), path)


def registration_dataset(
    study: Study, field: Field, fixed: Series, moving: Series, number: int, title: str
) -> Dataset:
    """Build the registration's data set. It lists both series as if they were in its own study."""
    field = _along_patient_axes(field)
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
    dataset = study.new(DeformableSpatialRegistrationStorage, "REG", new_uid(), number, title)
    dataset.update(
        item(
            FrameOfReferenceUID=fixed.frame,
            PositionReferenceIndicator="",
            BodyPartExamined="PELVIS",
            DeviceSerialNumber="none",
            SoftwareVersions=version("phantomfit"),
            ContentDate=study.date,
            ContentTime=study.time,
            ContentLabel=title.upper().replace(" ", "_"),
            ContentDescription=MARK,
            ContentCreatorName="",
            DeformableRegistrationSequence=[own, deformed],
            ReferencedSeriesSequence=[
                item(SeriesInstanceUID=it.uid, ReferencedInstanceSequence=it.images)
                for it in (fixed, moving)
            ],
        )
    )
    return dataset


def _along_patient_axes(field: Field) -> Field:
    """Resample a field onto axes along L, P and S, which all programs interpret alike.

    SlicerRT, for one, transposes the directions of a tilted grid.
    """
    upright = field.grid.upright()
    spacing = upright.spacing
    if np.allclose(field.grid.axes, np.diag(spacing), atol=1e-6):
        return field
    if not np.allclose(upright.axes, np.diag(spacing), atol=1e-6):
        # Interpolating anew blurs the field, so the voxels are halved as far as the size allows.
        box_mm3 = float(np.ptp(upright.corners(), axis=0).prod())
        spacing = np.clip((box_mm3 / _ROOMY_VOXELS) ** (1 / 3), spacing / 2, spacing)
    grid = Grid(upright.origin, np.diag(spacing), (1, 1, 1)).around(upright.corners())
    return field.on(grid)


def _frame(series: Series, code: str, meaning: str) -> Dataset:
    """Make the registration item for one series, with its registration type's code and meaning."""
    return item(
        SourceFrameOfReferenceUID=series.frame,
        ReferencedImageSequence=series.images,
        RegistrationTypeCodeSequence=[
            item(CodeValue=code, CodingSchemeDesignator="DCM", CodeMeaning=meaning)
        ],
    )
