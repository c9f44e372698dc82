"""The rigid transform that takes source points into the target's frame, as a (4, 4) matrix."""

from typing import Any

import numpy as np

from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.maps import Linear
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.images.headers import header_reader
from phantomfit_anatomy.readers.registrations import Hints, read_registration
from phantomfit_anatomy.readers.registrations.registration import linear
from phantomfit_anatomy.readers.structures import ScanIdentity

Scan = ScanIdentity | str | None


def read_transform(file: InputFile, source: Scan, target: Scan) -> Array:
    """Each scan may be given by its frame of reference alone."""
    return read_rigid(file, _identity(source), _identity(target))[0]


def read_rigid(
    file: InputFile, source: ScanIdentity, target: ScanIdentity, *, ras: bool = False
) -> tuple[Array, str]:
    """The transform, and how its file was read, in words. `ras` is for a plain matrix."""
    if not file.path.is_dir() and header_reader(file):
        raise file.error("is an image or a field, which is no rigid transform")
    found = read_registration(
        file, Hints(ras=ras, plain_forward=True, source=source, target=target)
    )
    if not isinstance(found.stored, Linear):
        raise file.error(f"holds {found.form}, which is no rigid transform")
    matrix = rigid(file, found.stored.matrix)
    return matrix if found.forward else np.asarray(np.linalg.inv(matrix)), found.convention


def rigid(file: InputFile, rows: Any) -> Array:
    """Three or four rows of four as a rigid transform, with their rounding taken out."""
    try:
        matrix = np.array(rows, dtype=float).reshape(-1, 4)
    except (ValueError, TypeError, OverflowError):
        matrix = np.empty((0, 4))
    matrix = linear(file, matrix).matrix
    left, stretch, right = np.linalg.svd(matrix[:3, :3])
    if np.abs(stretch - 1).max() > 0.01 or np.linalg.det(matrix[:3, :3]) < 0:
        raise file.error("the transform is not rigid: it scales, shears or mirrors")
    matrix[:3, :3] = left @ right
    return matrix


def _identity(scan: Scan) -> ScanIdentity:
    return scan if isinstance(scan, ScanIdentity) else ScanIdentity(scan)
