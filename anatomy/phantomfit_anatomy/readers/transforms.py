"""Reads the (4, 4) rigid transform that takes source points into the target's frame."""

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
    """Read the (4, 4) transform from source to target. A scan may be given by its frame's UID."""
    return read_rigid(file, _identity(source), _identity(target))[0]


def read_rigid(
    file: InputFile, source: ScanIdentity, target: ScanIdentity, *, ras: bool = False
) -> tuple[Array, str]:
    """Read the (4, 4) transform from source to target, and say in words how its file was read.

    `ras` says that a plain matrix is in RAS.
    """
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
    """Make a (4, 4) rigid transform of three or four rows, correcting their rounding errors.

    Raises `InputError` if the matrix scales, shears or mirrors.
    """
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
