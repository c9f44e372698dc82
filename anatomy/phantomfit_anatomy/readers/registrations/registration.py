"""A registration once it is read, and what a user may have to say about its file."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from phantomfit_anatomy.grid import Array, Voxels
from phantomfit_anatomy.maps import Linear, PointMap, inverse
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import ScanIdentity

# This is enough for a field on a CT's grid of 512 × 512 × 340 voxels, in double precision.
MAX_BYTES = 2**31
MAX_TEXT_BYTES = 2**27
# Tools write a handful of transforms in a row. Each costs time at every point.
MAX_STEPS = 20


@dataclass(frozen=True)
class Hints:
    """What the user or the caller knows about a registration that its file cannot say.

    `forward` is true if the stored map takes source points to target points, and false if it runs
    the other way; only the user knows which scan was held fixed, so it overrules the file. With
    `aligned`, the source had been moved by the case's rigid transform. `ras`, `units` and
    `positions` describe the values of a vector image, and `ras` also a plain matrix. `joined` says
    whether ANTs' other files belong to its warp. With `plain_forward`, a matrix runs forward unless
    its heading says otherwise. `source` and `target` let a DICOM registration find its direction.
    """

    forward: bool | None = None
    aligned: bool = False
    ras: bool = False
    units: Literal["mm", "voxels"] | None = None
    positions: bool = False
    joined: bool | None = None
    plain_forward: bool = False
    source: ScanIdentity = field(default_factory=ScanIdentity)
    target: ScanIdentity = field(default_factory=ScanIdentity)


@dataclass(frozen=True, eq=False)
class Registration:
    """A registration that maps points (n, 3) either way, in LPS millimetres.

    Points that it does not cover map to NaN.

    `stored` takes target points to source points, or with `forward` the other way; a deformation's
    other direction is found by iteration. `form` says what the file held. With `aligned`, the
    source is the one that the case's rigid transform has moved.
    """

    file: InputFile
    stored: PointMap
    form: str
    forward: bool = False
    aligned: bool = False

    @property
    def convention(self) -> str:
        """A description of how the file was read, for messages."""
        source = "aligned source" if self.aligned else "source"
        start, end = (source, "target") if self.forward else ("target", source)
        return f"{self.form}, from {start} points to {end} points"

    def to_source(self, points: Array) -> Array:
        """Map target points (n, 3) to the source, giving NaN where they are not covered."""
        return _where_covered(self._running(forward=False), points)

    def to_target(self, points: Array) -> Array:
        """Map source points (n, 3) to the target, giving NaN where they are not covered."""
        return _where_covered(self._running(forward=True), points)

    def folds(self, points: Array) -> Voxels:
        """Say whether `stored` folds at each of its input points: its Jacobian is zero or less."""
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray(np.linalg.det(self.stored.gradient(points)) <= 0)

    def _running(self, *, forward: bool) -> PointMap:
        """Return the stored map or its inverse, whichever runs in this direction."""
        return self.stored if forward == self.forward else inverse(self.stored)


def linear(file: InputFile, matrix: Array) -> Linear:
    """Make an affine map of a (3, 4) or (4, 4) matrix. Raises `InputError` if it is invalid."""
    if matrix.shape not in ((3, 4), (4, 4)) or not (np.abs(matrix) < 1e5).all():
        raise file.error("the transform must be four rows of four numbers")
    if len(matrix) == 4 and not np.allclose(matrix[3], [0, 0, 0, 1], atol=1e-4):
        raise file.error("the transform's last row must be 0 0 0 1: is the matrix transposed?")
    if abs(np.linalg.det(matrix[:3, :3])) < 1e-6:
        raise file.error("the transform's matrix is singular, so it has no inverse")
    return Linear(np.vstack([matrix[:3], [0, 0, 0, 1]]))


def _where_covered(through: PointMap, points: Array) -> Array:
    """Map the points (n, 3) that are finite and covered, and give NaN for the others."""
    ends = np.full(points.shape, np.nan)
    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    with np.errstate(invalid="ignore", over="ignore"):
        known = known[through.covers(points[known])]
        ends[known] = through.map(points[known])
    ends[~np.isfinite(ends).all(axis=1)] = np.nan
    return ends
