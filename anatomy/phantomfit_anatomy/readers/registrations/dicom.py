"""DICOM's spatial registrations (PS3.3, C.20.2) and deformable ones (C.20.3)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pydicom.dataset import Dataset

from phantomfit_anatomy.field import Field
from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.maps import Linear, PointMap, added, chain
from phantomfit_anatomy.readers.dicom.datasets import frame_of, numbers, open_dicom, parsing
from phantomfit_anatomy.readers.dicom.references import registered_scans
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.images.headers import checked_grid
from phantomfit_anatomy.readers.registrations.registration import (
    MAX_BYTES,
    Hints,
    Registration,
    linear,
)
from phantomfit_anatomy.readers.structures import ScanIdentity


class _Item(NamedTuple):
    """An item of a registration. `matrix` (4, 4) takes `scan` into the registration's own frame."""

    scan: ScanIdentity
    matrix: Array

    @property
    def moves(self) -> bool:
        return not np.allclose(self.matrix, np.eye(4), atol=1e-5)


def read_dicom_registration(file: InputFile, hints: Hints) -> Registration:
    """Read a DICOM spatial or deformable registration. `hints` identify the two scans."""
    with parsing(file):
        dataset = open_dicom(file, pixels=False, limit=MAX_BYTES // 2)
        if "DeformableRegistrationSequence" in dataset:
            return _deformable(file, dataset, hints)
        if "RegistrationSequence" not in dataset:
            raise file.error("is truncated, or is not a DICOM registration")
        items = [
            _Item(scan, _product(file, item.MatrixRegistrationSequence[0].MatrixSequence))
            for scan, item in zip(
                registered_scans(dataset), dataset.RegistrationSequence, strict=True
            )
        ]
        matrix = _between(file, items, frame_of(dataset), hints.source, hints.target)
    form = "a DICOM spatial registration in LPS millimetres"
    return Registration(file, Linear(matrix), form, forward=True)


def _product(file: InputFile, steps: list[Dataset]) -> Array:
    """Compose a sequence of DICOM matrices into one (4, 4) matrix. The first applies first."""
    matrix = np.eye(4)
    for step in steps:
        rows = numbers(step, "FrameOfReferenceTransformationMatrix").reshape(4, 4)
        matrix = linear(file, rows).matrix @ matrix
    return matrix


def _between(
    file: InputFile, items: list[_Item], own: str | None, source: ScanIdentity, target: ScanIdentity
) -> Array:
    """Return the (4, 4) matrix from source points to target points.

    An item applies only to the scan that it names. `own` is the registration's own frame.
    """
    if all(item.moves for item in items):
        # The registered scan itself need not be listed.
        items = [*items, _Item(ScanIdentity(own), np.eye(4))]
    if source.frame == target.frame == own:
        # Two scans in one frame can be registered too, after the patient has moved.
        items = [
            item._replace(scan=replace(item.scan, frame=item.scan.frame or own)) for item in items
        ]
    starts, ends = (
        _candidates(file, items, own, scan, side)
        for side, scan in (("source", source), ("target", target))
    )
    pairs = [(start, end) for start in starts for end in ends if start is not end]
    if not pairs:
        file.warn(
            "is not applied: the source and the target share one frame of reference already, in"
            " which it moves neither against the other"
        )
        return np.eye(4)
    # Where nothing else tells them apart, the target is the scan that stays where it is.
    pairs = [(start, end) for start, end in pairs if not end.moves] or pairs
    first, *others = (np.linalg.inv(end.matrix) @ start.matrix for start, end in pairs)
    if not all(np.allclose(first, other, atol=1e-4) for other in others):
        raise file.error("does not link just two scans: give the transform as a 4 × 4 matrix")
    return np.asarray(first)


def _candidates(
    file: InputFile, items: list[_Item], own: str | None, scan: ScanIdentity, side: str
) -> list[_Item]:
    """Find the items that may stand for a scan, by its images or else by its frame."""
    if by_images := [item for item in items if item.scan.uids & scan.uids]:
        return by_images
    if scan.frame is None:
        return items
    if by_frame := [item for item in items if item.scan.frame == scan.frame]:
        return by_frame
    # An item that names no frame may lie in any, unless its images rule that out.
    unnamed = [i for i in items if not i.scan.frame and not (i.scan.uids and scan.uids)]
    if scan.frame == own:
        return [item for item in unnamed if not item.moves] or [_Item(scan, np.eye(4))]
    if moving := [item for item in unnamed if item.moves]:
        file.warn(
            f"names only images, which the {side} does not list: check that it is the right one"
        )
        return moving
    raise file.error(f"registers other scans: it lacks the {side}'s frame of reference")


def _deformable(file: InputFile, dataset: Dataset, hints: Hints) -> Registration:
    """Read a deformable registration, and work out which way it runs.

    Its map is x → post(pre(x) + D(x)), from the registered frame to the item's (C.20.3.1.1).
    """
    own = ScanIdentity(frame_of(dataset))
    pairs = list(
        zip(registered_scans(dataset), dataset.DeformableRegistrationSequence, strict=True)
    )
    deformed = [pair for pair in pairs if pair[1].get("DeformableRegistrationGridSequence")]
    if len(deformed) > 1:
        # Some systems give the registered scan a grid of zeros.
        deformed = [pair for pair in deformed if not _stays(file, pair[1])] or deformed[:1]
    if len(deformed) > 1:
        deformed = [p for p in deformed if p[0].matches(hints.source) or p[0].matches(hints.target)]
    if len(deformed) != 1:
        raise file.error("is truncated, or is not a DICOM registration with one deformation")
    moving, item = deformed[0]
    if moving.frame and own.frame and moving.frame != own.frame:
        for side, scan in (("source", hints.source), ("target", hints.target)):
            if scan.frame not in (None, moving.frame, own.frame):
                raise file.error(f"registers other scans: it lacks the {side}'s frame of reference")
    if moving.uids & (hints.source.uids | hints.target.uids):
        forward = not moving.uids & hints.source.uids
    else:
        forward = moving.matches(hints.target) and not moving.matches(hints.source)
    form = "a DICOM deformable registration in LPS millimetres"
    return Registration(file, _deformation(file, item), form, forward)


def _matrices(file: InputFile, item: Dataset) -> list[Linear]:
    """Return an item's pre-deformation and post-deformation matrices."""
    return [
        Linear(_product(file, item.get(f"{when}DeformationMatrixRegistrationSequence") or []))
        for when in ("Pre", "Post")
    ]


def _stays(file: InputFile, item: Dataset) -> bool:
    """Say whether an item moves nothing: its vectors are zero and its matrices the identity."""
    vectors = np.frombuffer(item.DeformableRegistrationGridSequence[0].VectorGridData, "<f4")
    return not vectors.any() and all(
        np.allclose(m.matrix, np.eye(4)) for m in _matrices(file, item)
    )


def _deformation(file: InputFile, item: Dataset) -> PointMap:
    """Build an item's map from its vector grid and its two matrices."""
    stored = item.DeformableRegistrationGridSequence[0]
    i, j, k = (int(size) for size in stored.GridDimensions)
    if min(i, j, k) < 2:
        raise file.error("is one voxel thick, where a field in three dimensions is needed")
    across, down = numbers(stored, "ImageOrientationPatient").reshape(2, 3)
    axes = np.column_stack([across, down, np.cross(across, down)]) * stored.GridResolution
    grid = checked_grid(file, numbers(stored, "ImagePositionPatient"), axes, (i, j, k))
    # The vectors stay in the bytes that were read: on a CT's grid they fill hundreds of megabytes.
    order = ">" if stored.original_encoding[1] is False else "<"
    vectors = np.frombuffer(stored.VectorGridData, f"{order}f4").reshape(k, j, i, 3)
    pre, post = _matrices(file, item)
    return chain(added(pre, Field(grid, vectors.astype("f4", copy=False).swapaxes(0, 2))), post)
