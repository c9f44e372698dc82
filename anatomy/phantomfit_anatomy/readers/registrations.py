"""Other tools' displacement fields: vector images, and DICOM deformable registrations."""

import numpy as np

from phantomfit_anatomy.field import Field
from phantomfit_anatomy.grid import Grid, move_points
from phantomfit_anatomy.readers.dicom import is_dicom
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.images.headers import read_header
from phantomfit_anatomy.readers.images.voxels import read_voxels
from phantomfit_anatomy.readers.structures import RAS_TO_LPS, check_size


def read_field(file: InputFile, *, ras: bool = False) -> Field:
    """With `ras`, the vectors are taken as RAS even though the file does not say so."""
    field = _dicom(file) if is_dicom(file) else _image(file, ras)
    if min(field.grid.shape) < 2:
        raise file.error("is one voxel thick, where a field in three dimensions is needed")
    return field


def _image(file: InputFile, ras: bool) -> Field:
    header = read_header(file)
    if header.layers != 3:
        raise file.error(f"has {header.layers} value(s) a voxel, where a displacement field has 3")
    vectors = read_voxels(header).astype(np.float32)
    vectors *= header.scale[0]
    vectors += header.scale[1]
    if ras or header.ras_vectors:
        vectors *= RAS_TO_LPS
    return Field(header.grid, vectors)


def _dicom(file: InputFile) -> Field:
    """x → post (pre x + D(x)), from the registered frame to the source's (PS3.3, C.20.3.1.1)."""
    from phantomfit_anatomy.readers.dicom.datasets import numbers, open_dicom, parsing

    with parsing(file):
        items = open_dicom(file).get("DeformableRegistrationSequence") or []
        items = [item for item in items if item.get("DeformableRegistrationGridSequence")]
        if len(items) != 1:
            raise file.error("is truncated, or is not a DICOM registration with one deformation")
        stored = items[0].DeformableRegistrationGridSequence[0]
        i, j, k = (int(size) for size in stored.GridDimensions)
        check_size(file, (i, j, k, 3))
        across, down = numbers(stored, "ImageOrientationPatient").reshape(2, 3)
        axes = np.column_stack([across, down, np.cross(across, down)]) * stored.GridResolution
        grid = Grid(numbers(stored, "ImagePositionPatient").reshape(3), axes, (i, j, k))
        if not grid.voxel_mm3 > 0:
            raise ValueError("voxels with no volume")
        vectors = np.frombuffer(stored.VectorGridData, "<f4").reshape(k, j, i, 3)
        pre, post = (
            numbers(found[0], "FrameOfReferenceTransformationMatrix").reshape(4, 4)
            if (found := items[0].get(f"{when}DeformationMatrixRegistrationSequence"))
            else np.eye(4)
            for when in ("Pre", "Post")
        )
    field = Field(grid, vectors.transpose(2, 1, 0, 3).copy())
    for row, shifts in enumerate(field.vectors):
        points = grid.row(row)
        shifts[:] = move_points(move_points(points, pre) + shifts, post) - points
    return field
