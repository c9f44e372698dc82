"""A plain 4 × 4 matrix, whose axes and direction only its heading or the user can tell."""

import re

import numpy as np

from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.point_tables import named_axes, read_matrix
from phantomfit_anatomy.readers.registrations.registration import Hints, Registration, linear
from phantomfit_anatomy.readers.structures import MM_PER_UNIT, RAS_TO_LPS
from phantomfit_common.arguments import argument

_HEADING_LETTERS = 5000
_SOURCE, _TARGET = "(?:source|moving|floating)", "(?:target|fixed|reference)"
_NOUN = r"[\s_]*(?:(?:image|scan|points?|space|frame)\s*)?"


def read_matrix_file(file: InputFile, hints: Hints) -> Registration:
    """Read a plain 4 × 4 matrix, interpreting it by its heading and by `hints`."""
    rows, heading = read_matrix(file)
    forward = _direction(" ".join(heading.split())[:_HEADING_LETTERS])
    if forward is None and hints.forward is None and not hints.plain_forward:
        raise file.error(
            f"a plain matrix does not say which way it runs: give {argument('forward', True)} if"
            f" it takes source points to target points, or else {argument('backward', True)};"
            f" NiftyReg's need {argument('backward', True)} {argument('ras', True)}"
        )
    matrix = linear(file, rows).matrix
    axes = named_axes(file, heading, "keep only the one that the matrix is in")
    if axes == "LPS" and hints.ras:
        raise file.error("its heading says LPS, but it is to be read as RAS: correct one of them")
    if axes == "RAS" and not hints.ras:
        file.warn("its heading says RAS, so the matrix is read as RAS")
    if axes is None and not hints.ras and file.path.suffix.lower() == ".mat":
        file.warn("is read as LPS millimetres, which the matrices of FSL and greedy are not")
    if unit := re.search(r"(?i)(?:\bin |[(\[])(cm|m)\b", heading):
        file.warn(f"its heading says {unit[1]}, so the translation is read in that unit")
        matrix[:3, 3] *= MM_PER_UNIT[unit[1].lower()]
    ras = hints.ras or axes == "RAS"
    form = f"a matrix in {'RAS' if ras else 'LPS'} millimetres"
    stored = linear(file, from_ras(matrix) if ras else matrix)
    return Registration(file, stored, form, forward=forward is not False)


def from_ras(matrix: Array) -> Array:
    """Convert a (4, 4) transform from RAS to LPS, or the other way round."""
    signs = np.append(RAS_TO_LPS, 1)
    return np.asarray(matrix * np.outer(signs, signs))


def _direction(heading: str) -> bool | None:
    """Read a heading's direction: True for source to target, False for the reverse, or None."""

    def says(start: str, end: str) -> bool:
        onward = rf"{start}{_NOUN}-?(?:(?:in|on)?to|2|-*>|=>|→)[\s_-]*(?:the )?{end}"
        return bool(re.search(rf"(?i){onward}|{end}{_NOUN}from[\s_]*(?:the )?{start}", heading))

    forward, backward = says(_SOURCE, _TARGET), says(_TARGET, _SOURCE)
    return None if forward == backward else forward
