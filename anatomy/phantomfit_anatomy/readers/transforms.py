"""The rigid transform that takes source points into the target's frame, as a (4, 4) matrix."""

import re
from typing import Any

import numpy as np

from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.readers.dicom import is_dicom
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.tables import read_matrix


def read_transform(file: InputFile, source_frame: str | None, target_frame: str | None) -> Array:
    if is_dicom(file):
        return rigid(file, _registration(file, source_frame, target_frame))
    if file.path.suffix.lower() in (".h5", ".hdf5", ".mat") and b"\0" in file.head(100):
        raise file.error("is a binary transform: save it as ITK text (.tfm)")
    if re.search(r"(?im)^\s*(#Insight Transform|Transform:)", file.text()):
        # ITK stores the map for resampling, from the fixed image (the target) to the moving one.
        return np.asarray(np.linalg.inv(rigid(file, _itk(file))))
    return rigid(file, read_matrix(file))


def rigid(file: InputFile, rows: Any) -> Array:
    """Three or four rows of four as a rigid transform, with their rounding taken out."""
    try:
        matrix = np.array(rows, dtype=float).reshape(-1, 4)
    except (ValueError, TypeError):
        matrix = np.empty((0, 4))
    if len(matrix) not in (3, 4) or not (np.abs(matrix) < 1e5).all():
        raise file.error("the transform must be four rows of four numbers")
    if len(matrix) == 4 and not np.allclose(matrix[3], [0, 0, 0, 1], atol=1e-4):
        raise file.error("the transform's last row must be 0 0 0 1: is the matrix transposed?")
    left, stretch, right = np.linalg.svd(matrix[:3, :3])
    if np.abs(stretch - 1).max() > 0.01 or np.linalg.det(matrix[:3, :3]) < 0:
        raise file.error("the transform is not rigid: it scales, shears or mirrors")
    result = np.eye(4)
    result[:3, :3], result[:3, 3] = left @ right, matrix[:3, 3]
    return result


def _itk(file: InputFile) -> Array:
    """The rows (3, 4) of a linear transform, from where it takes the origin and each axis."""
    from phantomfit_anatomy.readers.itk_transforms import read_itk_transform

    move = read_itk_transform(file).TransformPoint
    origin = np.array(move((0, 0, 0)))
    return np.column_stack([*(move(axis) - origin for axis in np.eye(3)), origin])


def _registration(file: InputFile, source: str | None, target: str | None) -> Array:
    """Each item maps its frame into the registration's own (DICOM PS3.3, C.20.2)."""
    from phantomfit_anatomy.readers.dicom.datasets import frame_of, numbers, open_dicom, parsing

    with parsing(file):
        dataset = open_dicom(file, pixels=False)
        if "RegistrationSequence" not in dataset:
            raise file.error("is truncated, or is not a rigid DICOM registration")
        own = frame_of(dataset) or "own"
        into_own = {own: np.eye(4)}
        for number, item in enumerate(dataset.RegistrationSequence):
            matrix = np.eye(4)
            for step in item.MatrixRegistrationSequence[0].MatrixSequence:
                matrix = rigid(file, numbers(step, "FrameOfReferenceTransformationMatrix")) @ matrix
            frame = frame_of(item)
            if np.allclose(matrix, np.eye(4)) and frame in (None, own):
                continue
            # Two scans in one frame can be registered too, after the patient has moved.
            into_own[f"item {number}" if frame in (None, own) else str(frame)] = matrix
    for side, frame in (("source", source), ("target", target)):
        if frame is not None and frame not in into_own:
            raise file.error(f"registers other scans: it lacks the {side}'s frame of reference")
    if source is None or target is None or source == target:
        if len(into_own) != 2:
            raise file.error("does not link just two scans: give the transform as a 4 × 4 matrix")
        (moved,) = set(into_own) - {own}
        backwards = source != target and (source == own or target == moved)
        source, target = (own, moved) if backwards else (moved, own)
    return np.asarray(np.linalg.inv(into_own[target]) @ into_own[source])
