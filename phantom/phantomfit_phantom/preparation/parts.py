"""Works out how much of the vagina-uterus was drawn."""

import numpy as np

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.organs import Part
from phantomfit_phantom.meshing.level_set import LevelSet

# A uterus is seldom longer than the first length. In an organ of at least the second length, a flat
# lower end is taken to be a vagina.
SURELY_WHOLE_MM, MAYBE_WHOLE_MM = 115.0, 85.0
VAGINA_HALF_THICKNESS_MM = 8.0
LEAST_UTERUS_MM = 55.0
# A tandem whose tip lies this far beyond the organ runs on through a corpus that was not drawn.
BEYOND_MM = 8.0
# A healthy cervix holds less than this. The HR-CTV is the cervix and the tumour.
MOST_CERVIX_CC = 25.0
_LEAST_ALIGNMENT = 0.7


def drawn_part(
    source: LevelSet, canal: Array, target: LevelSet, centreline: Array, applicator: Array
) -> Part:
    """Classify the drawn organ as a whole vagina-uterus, a uterus, a cervix or an HR-CTV.

    `canal` is the source's centreline and `centreline` is the target's. Both run inward.
    """
    length = max(curve.length(canal), curve.length(centreline))
    lower_end = canal[: len(canal) // 4]
    flat_end = -source(lower_end).min() < VAGINA_HALF_THICKNESS_MM
    line = curve.resampled(upward(applicator), 200)
    inside = np.flatnonzero(target.inside.contains(line))
    beyond = curve.length(line[inside[-1] :]) if len(inside) else 0.0
    aligned = abs(_heading(centreline) @ _heading(line[inside] if len(inside) > 1 else line))

    if length >= SURELY_WHOLE_MM or (length >= MAYBE_WHOLE_MM and flat_end and beyond < BEYOND_MM):
        return "whole"
    long_enough = curve.length(centreline) >= LEAST_UTERUS_MM and aligned >= _LEAST_ALIGNMENT
    if long_enough and (beyond < BEYOND_MM or length >= MAYBE_WHOLE_MM):
        return "uterus"
    return "cervix" if target.inside.volume_cc < MOST_CERVIX_CC else "hr-ctv"


def upward(applicator: Array) -> Array:
    """Orient the applicator so that it ends at its higher end.

    A squat organ gives no other clue as to which end is the tip.
    """
    return applicator if applicator[-1, 2] >= applicator[0, 2] else applicator[::-1]


def _heading(line: Array) -> Array:
    """Return the unit vector from a line's first point to its last."""
    return curve.unit(line[-1] - line[0])
