"""DICOM structure sets (RTSTRUCT) and brachytherapy plans (RTPLAN)."""

from functools import cache
from typing import NamedTuple

import numpy as np
from pydicom.dataset import Dataset

from phantomfit_anatomy.grid import Array, Grid, Mask
from phantomfit_anatomy.readers.contours import Stack, area_vector, common_normal, lies_in
from phantomfit_anatomy.readers.dicom.datasets import frame_of, numbers
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.slabs import distinct_planes
from phantomfit_anatomy.readers.structures import Contents, Structure, check_points

_LONE_PLANE_MM = 2.0


class _Drawing(NamedTuple):
    """One structure's contours. `flat` counts the closed ones that enclose nothing."""

    closed: list[Array]
    lines: list[Array]
    flat: int
    exclusive: bool


class _Slicing(NamedTuple):
    """What the whole file says of the scan's slices."""

    normal: Array
    spacing_mm: float | None


def read_structure_set(file: InputFile, dataset: Dataset) -> Contents:
    items: dict[int, list[Dataset]] = {}
    for roi in dataset.ROIContourSequence:
        items.setdefault(int(roi.ReferencedROINumber), []).extend(roi.get("ContourSequence") or [])
    rois = dataset.StructureSetROISequence
    drawings = [_drawing(file, items.get(int(roi.ROINumber), [])) for roi in rois]
    slicing = _slicing([contour for drawing in drawings for contour in drawing.closed])
    return Contents(
        file, [_structure(file, *pair, slicing) for pair in zip(rois, drawings, strict=True)]
    )


def _drawing(file: InputFile, items: list[Dataset]) -> _Drawing:
    closed, lines, flat, exclusive = [], [], 0, False
    for item in items:
        points = check_points(file, numbers(item, "ContourData").reshape(-1, 3))
        kind = str(item.get("ContourGeometricType") or "CLOSED_PLANAR").upper()
        exclusive |= kind.endswith("XOR")
        if not kind.startswith("CLOSED"):
            lines += [points] if len(points) else []
        elif len(points) > 2 and np.linalg.norm(area_vector(points)) > 1e-4:
            closed.append(points)
        else:
            flat += 1
    return _Drawing(closed, lines, flat, exclusive)


def _slicing(contours: list[Array]) -> _Slicing:
    if not contours:
        return _Slicing(np.array([0.0, 0, 1]), None)
    normal = common_normal(contours)
    offsets = np.array([(c @ normal).mean() for c in contours if lies_in(c, normal)] or [0.0])
    gaps = np.sort(np.diff(distinct_planes(offsets)[0]))
    return _Slicing(normal, float(gaps[(len(gaps) - 1) // 2]) if len(gaps) else None)


def _structure(file: InputFile, roi: Dataset, drawing: _Drawing, slicing: _Slicing) -> Structure:
    number = int(roi.ROINumber)
    name = str(roi.get("ROIName") or number).strip()

    # On demand, so that only the structures in use give warnings.
    @cache
    def stack() -> Stack | None:
        if drawing.flat or (drawing.closed and drawing.lines):
            count = drawing.flat + len(drawing.lines) * bool(drawing.closed)
            file.warn(f"{name}: skipped {count} contour(s) of under three points, or with no area")
        return _stack(file, name, drawing, slicing) if drawing.closed else None

    def region(lattice: Grid | None) -> Mask | None:
        return found.mask(lattice) if (found := stack()) else None

    def volume_cc() -> float:
        return found.volume_cc() if (found := stack()) else 0.0

    line = _joined(drawing.lines) if drawing.lines and not drawing.closed else None
    frame = frame_of(roi, "ReferencedFrameOfReferenceUID")
    return Structure(name, number, region, line, volume_cc, frame)


def _stack(file: InputFile, name: str, drawing: _Drawing, slicing: _Slicing) -> Stack | None:
    if not all(lies_in(contour, slicing.normal) for contour in drawing.closed):
        slicing = _slicing(drawing.closed)
    parallel = [contour for contour in drawing.closed if lies_in(contour, slicing.normal)]
    if skipped := len(drawing.closed) - len(parallel):
        file.warn(f"{name}: skipped {skipped} contour(s) that are not flat, or not parallel")
    if not parallel:
        return None
    if slicing.spacing_mm is None:
        file.warn(f"{name}: lies in one plane, which is taken to be {_LONE_PLANE_MM:g} mm thick")
    usual_mm = slicing.spacing_mm or _LONE_PLANE_MM
    stack = Stack.of(file, parallel, slicing.normal, usual_mm, drawing.exclusive)
    if stack.slabs.bridged:
        file.warn(f"{name}: filled {stack.slabs.bridged} gap(s) between slices from either side")
    return stack


def _joined(lines: list[Array]) -> Array:
    """The pieces of an open contour end to end, each joined to the nearest end so far."""
    rest = sorted(lines, key=len)
    line = rest.pop()
    while rest:
        ends = np.array([piece[[0, -1]] for piece in rest])
        gaps = np.linalg.norm(ends[:, :, None] - line[[-1, 0]], axis=-1)
        which, from_last, at_first = np.unravel_index(gaps.argmin(), gaps.shape)
        piece = rest.pop(which)[:: -1 if from_last else 1]
        line = np.vstack([piece[::-1], line] if at_first else [line, piece])
    return line


def read_plan(file: InputFile, dataset: Dataset) -> Contents:
    """Each channel's dwell positions, from the tip outward."""
    if "ApplicationSetupSequence" not in dataset:
        raise file.error("is truncated, or is no brachytherapy plan: it has no channels")
    structures = []
    for setup in dataset.ApplicationSetupSequence:
        for channel in setup.get("ChannelSequence") or []:
            number = int(channel.ChannelNumber)
            names = (channel.get(key) for key in ("SourceApplicatorID", "SourceApplicatorName"))
            name = next((str(name).strip() for name in names if name), f"channel {number}")
            line = _dwell_positions(file, channel)
            structures.append(Structure(name, number, line=line, frame=frame_of(dataset)))
    return Contents(file, structures)


def _dwell_positions(file: InputFile, channel: Dataset) -> Array | None:
    dwells = [
        (numbers(point, "ControlPointRelativePosition").sum(), position)
        for point in channel.get("BrachyControlPointSequence") or []
        if (position := numbers(point, "ControlPoint3DPosition")).size
    ]
    dwells.sort(key=lambda dwell: dwell[0])
    return check_points(file, np.array([p.reshape(3) for _, p in dwells])) if dwells else None
