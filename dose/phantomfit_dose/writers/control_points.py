"""Encodes a channel's control points directly, in Explicit VR Little Endian (DICOM PS3.5, 7.5).

Building and writing them through pydicom takes half a second for a plan of 1,000 dwells, and one
run of `plan` writes dozens of plans. pydicom copies encoded bytes as they are, provided that every
dataset around them is `marked_as_encoded`.
"""

import struct
from collections.abc import Iterable

import numpy as np
from pydicom.charset import convert_encodings, default_encoding
from pydicom.datadict import dictionary_VR
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset
from pydicom.tag import ItemTag, Tag

from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.writers.dicom.objects import decimals


def _start_of(keyword: str) -> bytes:
    """Encode an attribute's tag and value representation."""
    tag = Tag(keyword)
    return struct.pack("<HH", tag.group, tag.element) + dictionary_VR(tag).encode()


_INDEX = _start_of("ControlPointIndex")
_DEPTH = _start_of("ControlPointRelativePosition")
_POSITION = _start_of("ControlPoint3DPosition")
_WEIGHT = _start_of("CumulativeTimeWeight")
_ORIENTATION = _start_of("ControlPointOrientation")
_REFERENCES = _start_of("BrachyReferencedDoseReferenceSequence")
_REFERENCE_NUMBER = _start_of("ReferencedDoseReferenceNumber")
_COEFFICIENT = _start_of("CumulativeDoseReferenceCoefficient")


def control_points(
    depths_mm: Array, positions: Array, axes: Array, weights: Array, shares: Array
) -> RawDataElement:
    """Encode a channel's control point sequence, with two points for each of its n dwells.

    The dwells have `depths_mm` (n,), `positions` (n, 3) and `axes` (n, 3), which are zero where
    they are unknown. `weights` (2n,) are the seconds so far at each control point. `shares` (p,)
    are the channel's coefficients of the dose at the plan's dose points.
    """
    points, written_weights = list[bytes](), decimals(weights.tolist())
    for depth, position, axis in zip(depths_mm, positions.tolist(), axes.tolist(), strict=True):
        place = _text(_DEPTH, decimals([depth])) + _text(_POSITION, decimals(position))
        # The direction may have come from a catheter's path, which this plan does not hold.
        direction = _ORIENTATION + struct.pack("<H3f", 12, *axis) if any(axis) else b""
        for index in (len(points), len(points) + 1):
            weight = _text(_WEIGHT, [written_weights[index]])
            points.append(_text(_INDEX, [str(index)]) + place + weight + direction)
    if len(shares):
        points[0] += _dose_references(np.zeros_like(shares))
        points[-1] += _dose_references(shares)
    value, tag = _items(points), Tag("BrachyControlPointSequence")
    return RawDataElement(tag, "SQ", len(value), value, 0, False, True)


def marked_as_encoded(dataset: Dataset) -> Dataset:
    """Tell pydicom that the dataset's encoded elements need not be decoded for writing."""
    own = dataset.get("SpecificCharacterSet")
    dataset.set_original_encoding(False, True, convert_encodings(own) if own else default_encoding)
    return dataset


def _dose_references(shares: Array) -> bytes:
    """Encode a control point's cumulative dose coefficients (p,), one for each dose point."""
    value = _items(
        _text(_COEFFICIENT, [share]) + _text(_REFERENCE_NUMBER, [str(number)])
        for number, share in enumerate(decimals(shares, 10), 1)
    )
    return _REFERENCES + struct.pack("<HI", 0, len(value)) + value


def _text(start: bytes, values: Iterable[str]) -> bytes:
    """Encode an attribute whose values are text, which is padded to an even length."""
    value = "\\".join(values).encode()
    value += b" " * (len(value) % 2)
    return start + struct.pack("<H", len(value)) + value


def _items(contents: Iterable[bytes]) -> bytes:
    """Encode the items of a sequence, each with its tag and its length."""
    start = struct.pack("<HH", ItemTag.group, ItemTag.element)
    return b"".join(start + struct.pack("<I", len(it)) + it for it in contents)
