"""The rigid transform that takes source points into the target's frame, as a (4, 4) matrix."""

import re
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.formats import is_dicom
from phantomfit_anatomy.readers.tables import read_matrix

# How many parameters each of ITK's linear transforms has.
_ITK_KINDS = {"Affine": 12, "MatrixOffset": 12, "Rigid3D": 12, "Euler3D": 6, "VersorRigid3D": 6}
_ITK_KINDS |= {"Similarity3D": 7, "Versor": 3, "Translation": 3, "Identity": 0}


def read_transform(file: InputFile, source_frame: str | None, target_frame: str | None) -> Array:
    if is_dicom(file):
        return rigid(file, _registration(file, source_frame, target_frame))
    if file.path.suffix.lower() in (".h5", ".hdf5", ".mat") and b"\0" in file.head(100):
        raise file.error("is a binary transform: save it as ITK text (.tfm)")
    if re.search(r"(?im)^\s*(#Insight Transform|Transform:)", text := file.text()):
        # ITK stores the map for resampling, from the fixed image (the target) to the moving one.
        return np.asarray(np.linalg.inv(rigid(file, _itk(file, text))))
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


def _itk(file: InputFile, text: str) -> Array:
    """A composite's parts apply last first, so their matrices multiply in the file's order."""
    matrices = []
    for block in re.split(r"(?m)^\s*Transform:", text)[1:]:
        if (name := "".join(block.split()[:1])).startswith("CompositeTransform"):
            continue
        kind = name.partition("Transform")[0]
        if kind not in _ITK_KINDS or not name.endswith("_3_3"):
            raise file.error(
                f"holds {name[:40]!r}, which is no rigid transform in three dimensions"
            )
        try:
            found = dict(re.findall(r"(?m)^\s*(\w*Parameters):(.*)", block))
            values, fixed = (
                np.array(found[key].split(), dtype=float)
                for key in ("Parameters", "FixedParameters")
            )
            if len(values) != _ITK_KINDS[kind]:
                raise ValueError("wrong number of parameters")
            matrices.append(_itk_matrix(kind, values, fixed))
        except (KeyError, ValueError) as error:
            raise file.error(f"is truncated or damaged: its {name} is incomplete") from error
    if not matrices:
        raise file.error("is truncated: it holds no transform")
    return np.asarray(np.linalg.multi_dot([np.eye(4), *matrices]))


def _itk_matrix(kind: str, values: Array, fixed: Array) -> Array:
    """x → R (x − centre) + centre + shift."""
    matrix = np.eye(4)
    if kind in ("Translation", "Identity"):
        matrix[: len(values), 3] = values
        return matrix
    if len(values) == 12:
        turn, shift = values[:9].reshape(3, 3), values[9:]
    elif kind == "Euler3D":
        order = [2, 1, 0] if fixed[3:].any() else [2, 0, 1]
        turn = Rotation.from_euler("".join("XYZ"[a] for a in order), values[order]).as_matrix()
        shift = values[3:]
    else:
        real = np.sqrt(max(0.0, 1 - float(values[:3] @ values[:3])))
        turn = Rotation.from_quat([*values[:3], real]).as_matrix() * values[6:].prod()
        shift = np.r_[values[3:6], 0, 0, 0][:3]
    matrix[:3, :3], matrix[:3, 3] = turn, shift + fixed[:3] - turn @ fixed[:3]
    return matrix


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
