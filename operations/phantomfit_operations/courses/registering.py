"""Finds each scan's rigid transform to the reference: from registrations, or else by aligning."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phantomfit_anatomy.alignment import Method, align, chosen_method
from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.transforms import read_rigid, rigid
from phantomfit_common.errors import InputError
from phantomfit_common.writing import replacing
from phantomfit_operations.courses.scans import CourseScan
from phantomfit_operations.inputs import Inputs

_ALIGNMENTS = "alignments.json"


class Placement(NamedTuple):
    """Holds a scan's rigid transform to the reference.

    Attributes:
        matrix: The transform (4, 4) from the scan's points to the reference's, in mm.
        method: How the scans were aligned, or None if a registration was given.
    """

    matrix: Array
    method: Method | None = None

    def __str__(self) -> str:
        return f"aligned on the {self.method}" if self.method else "placed by a given registration"


def registered(
    file: InputFile, scans: Sequence[CourseScan], reference: CourseScan, inputs: Inputs
) -> dict[str, Placement]:
    """Place each scan that a chain of registrations connects with the reference, by label."""
    by_label, links = {scan.label: scan for scan in scans}, []
    for scan in scans:
        given, other = scan.entry.transform, by_label.get(scan.entry.transform_to)
        if isinstance(given, list) and other:
            links.append((scan.label, other.label, rigid(file, given)))
        elif isinstance(given, Path) and other:
            own = inputs.open(f"The registration from {scan.label}", given)
            links.append(
                (scan.label, other.label, read_rigid(own, scan.identity, other.identity)[0])
            )
    links += [(end, start, np.asarray(np.linalg.inv(it), float)) for start, end, it in links]
    found = {reference.label: Placement(np.eye(4))}
    for _ in scans:
        for start, end, matrix in links:
            if end in found and start not in found:
                found[start] = Placement(found[end].matrix @ matrix)
    return found


def aligned(
    scan: CourseScan, reference: CourseScan, wanted: Method | None, home: Path
) -> Placement:
    """Align a scan with the reference. The result is kept in `home`, for the next run."""
    known: dict[str, list[list[float]]] = {}
    with suppress(OSError, ValueError, TypeError):
        known = dict(json.loads((home / _ALIGNMENTS).read_bytes()))
    try:
        method = chosen_method(scan.anatomy, reference.anatomy, wanted)
        if (key := f"{scan.key[:16]} to {reference.key[:16]} on the {method}") not in known:
            known[key] = align(scan.anatomy, reference.anatomy, method).tolist()
            with replacing(home / _ALIGNMENTS) as draft:
                draft.write_text(json.dumps(known), encoding="utf-8")
    except InputError as error:
        raise InputError(f"{scan.label}: {error}") from error
    return Placement(np.array(known[key]), method)
