"""DICOM structure sets (RTSTRUCT)."""

import re
from collections import deque
from dataclasses import replace
from functools import cache
from itertools import compress
from typing import NamedTuple

import numpy as np
from pydicom.dataset import Dataset

from phantomfit_anatomy.grid import Array, Grid, Mask
from phantomfit_anatomy.readers.contours import Stack, area_vector, common_normal, lies_in
from phantomfit_anatomy.readers.dicom.datasets import code, frame_of, numbers
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.slabs import distinct_planes
from phantomfit_anatomy.readers.structures import Contents, Structure, check_points

_LONE_PLANE_MM = 2.0
# INTERPOLATED_PLANAR is not in the standard. It marks outlines made between those drawn by hand.
_KNOWN_KINDS = ("CLOSED", "OPEN", "POINT", "INTERPOLATED")
# Joining an open contour's pieces takes quadratic time. More than this many are taken as a point
# cloud, not a line.
_MOST_PIECES = 2000


class _Drawing(NamedTuple):
    """One structure's contours. `flat` counts the closed ones that enclose nothing.

    `kinds` are their geometric types, in letters alone.
    """

    closed: list[Array]
    lines: list[Array]
    flat: int
    kinds: set[str]


class _Slicing(NamedTuple):
    """The normal (3,) and the median spacing of the planes that a set of contours lies in."""

    normal: Array
    spacing_mm: float | None


def read_structure_set(file: InputFile, dataset: Dataset) -> Contents:
    """Read a structure set's regions and lines. Contours are filled only on demand."""
    items: dict[int, list[Dataset]] = {}
    for roi in dataset.ROIContourSequence:
        items.setdefault(int(roi.ReferencedROINumber), []).extend(roi.get("ContourSequence") or [])
    rois = dataset.StructureSetROISequence
    drawings = [_drawing(file, items.get(int(roi.ROINumber), [])) for roi in rois]
    slicing = _slicing([contour for drawing in drawings for contour in drawing.closed])
    types = {
        str(seen.get("ReferencedROINumber")): code(seen, "RTROIInterpretedType")
        for seen in dataset.get("RTROIObservationsSequence") or []
    }
    structures = [_structure(file, *pair, slicing) for pair in zip(rois, drawings, strict=True)]
    return Contents(
        file, [replace(it, interpreted_type=types.get(str(it.number), "")) for it in structures]
    )


def _drawing(file: InputFile, items: list[Dataset]) -> _Drawing:
    """Sort one structure's contours into closed outlines and open lines."""
    outlines, lines, kinds = [], [], set()
    for item in items:
        points = check_points(file, numbers(item, "ContourData").reshape(-1, 3))
        kind = re.sub("[^A-Z]", "", str(item.get("ContourGeometricType") or "CLOSED").upper())
        kinds.add(kind)
        if not kind.startswith(("OPEN", "POINT")):
            outlines.append(points)
        elif len(points):
            lines.append(points)
    # Some programs call every contour open, and close it by repeating its first point.
    loops = [len(line) > 3 and np.allclose(line[0], line[-1], 0, 0.01) for line in lines]
    if outlines or sum(loops) > 1:
        outlines += compress(lines, loops)
        lines = [line for line, loop in zip(lines, loops, strict=True) if not loop]
    closed = [c for c in outlines if len(c) > 2 and np.linalg.norm(area_vector(c)) > 1e-4]
    return _Drawing(closed, lines, len(outlines) - len(closed), kinds)


def _slicing(contours: list[Array]) -> _Slicing:
    """Infer the slices' normal and spacing from closed contours."""
    if not contours:
        return _Slicing(np.array([0.0, 0, 1]), None)
    normal = common_normal(contours)
    offsets = np.array([(c @ normal).mean() for c in contours if lies_in(c, normal)] or [0.0])
    gaps = np.sort(np.diff(distinct_planes(offsets)[0]))
    return _Slicing(normal, float(gaps[(len(gaps) - 1) // 2]) if len(gaps) else None)


def _structure(file: InputFile, roi: Dataset, drawing: _Drawing, slicing: _Slicing) -> Structure:
    """Make the structure for one ROI: a region if it has closed contours, or else a line."""
    number = int(roi.ROINumber)
    name = str(roi.get("ROIName") or number).strip()

    # The stack is built on demand, so that only the structures in use give warnings.
    @cache
    def stack() -> Stack | None:
        if count := drawing.flat + len(drawing.lines) * bool(drawing.closed):
            file.warn(f"{name}: skipped {count} contour(s) that are open, or enclose no area")
        if odd := sorted(kind for kind in drawing.kinds if not kind.startswith(_KNOWN_KINDS)):
            file.warn(f"{name}: contours of the unknown type {odd[0][:20]} are taken as closed")
        return _stack(file, name, drawing, slicing) if drawing.closed else None

    def region(lattice: Grid | None) -> Mask | None:
        return found.mask(lattice) if (found := stack()) else None

    def volume_cc() -> float:
        return found.volume_cc() if (found := stack()) else 0.0

    line, cloud = None, len(drawing.lines) > _MOST_PIECES
    if drawing.lines and not drawing.closed:
        line = np.vstack(drawing.lines) if cloud else _joined(drawing.lines)
    frame = frame_of(roi, "ReferencedFrameOfReferenceUID")
    return Structure(
        name, number, region, line, volume_cc, frame, loose=cloud or drawing.kinds == {"POINT"}
    )


def _stack(file: InputFile, name: str, drawing: _Drawing, slicing: _Slicing) -> Stack | None:
    """Stack a structure's parallel contours, and warn of skipped contours and filled gaps."""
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
    stack = Stack.of(file, parallel, slicing.normal, usual_mm, "CLOSEDPLANARXOR" in drawing.kinds)
    if stack.slabs.bridged:
        file.warn(f"{name}: filled {stack.slabs.bridged} gap(s) between slices from either side")
    return stack


def _joined(lines: list[Array]) -> Array:
    """Join the pieces of an open contour into one line, always adding the nearest piece next."""
    *rest, longest = sorted(lines, key=len)
    pieces = deque([longest])
    ends = np.array([piece[[0, -1]] for piece in rest])
    for _ in rest:
        gaps = np.square(ends[:, :, None] - [pieces[-1][-1], pieces[0][0]]).sum(axis=-1)
        which, from_last, at_first = np.unravel_index(gaps.argmin(), gaps.shape)
        piece, ends[which] = rest[which][:: -1 if from_last else 1], np.inf
        if at_first:
            pieces.appendleft(piece[::-1])
        else:
            pieces.append(piece)
    return np.vstack(pieces)
