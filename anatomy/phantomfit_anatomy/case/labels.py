"""Catches labels that were given twice, or to the wrong organ."""

from collections.abc import Mapping
from itertools import combinations, permutations

import numpy as np

from phantomfit_anatomy import curve
from phantomfit_anatomy.case import ORGANS, Case
from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import RAS_TO_LPS

Clouds = Mapping[tuple[str, str], Array]
"""Points (n, 3) spread evenly through each organ, keyed by scan and organ."""

# Two organs look swapped if exchanging their labels halves the distance between their centres in
# the two scans, and shortens it by this much. A shift of the whole scan never does that.
SWAP_GAIN_MM = 20.0
# No contouring error puts this much of the applicator into a neighbour while missing the uterus.
THROUGH_MM = 20.0
# In every pelvis, the first organ's centre comes before the second's along this axis of LPS.
_USUAL_PLACES = (
    ("bladder", "rectum", 1, "in front of"),
    ("rectum", "sigmoid", 2, "below"),
    ("rectum", "bowel", 2, "below"),
)


def check_labels(file: InputFile, case: Case, clouds: Clouds) -> None:
    """Check the organs' labels. Raise `InputError` for an evident mistake; warn of a likely one."""
    _check_overlaps(file, case, clouds)
    _check_applicator(file, case)
    centres = {key: points.mean(axis=0) for key, points in clouds.items()}
    for pair in combinations(case.organs, 2):
        _check_swap(file, case, clouds, centres, pair)
    for first, second, axis, place in _USUAL_PLACES:
        if {first, second} <= set(case.organs) and (
            centres["target", second][axis] < centres["target", first][axis]
        ):
            file.warn(f"target.{second} lies {place} its {first}: are the labels swapped?")


def _check_overlaps(file: InputFile, case: Case, clouds: Clouds) -> None:
    """Refuse, or warn of, an organ that lies mostly inside another."""
    for side, masks in (("target", case.target), ("source", case.source)):
        for organ, other in permutations(case.organs, 2):
            if masks[other].contains(clouds[side, organ]).mean() <= 0.5:
                continue
            fault = f"{side}.{organ} lies mostly inside its {other}"
            if organ in ORGANS or case.organs.index(other) < case.organs.index(organ):
                raise file.error(f"{fault}: check the labels")
            # This happens where the bowel is drawn as one bag round all its loops.
            file.warn(f"{fault}: draw the {other} without it, or leave one of them out")


def _check_applicator(file: InputFile, case: Case) -> None:
    """Refuse an applicator that runs through another organ instead of the vagina-uterus."""

    def inside_mm(organ: str, line: Array) -> float:
        return curve.length(line) * float(case.target[organ].contains(line).mean())

    line = curve.resampled(case.applicator, 200)
    own = inside_mm("vagina_uterus", line)
    for organ in case.organs:
        if inside_mm(organ, line) < max(THROUGH_MM, 4 * own):
            continue
        hint = f"the labels of {organ} and vagina_uterus seem to be swapped"
        if inside_mm("vagina_uterus", line * RAS_TO_LPS) > THROUGH_MM:
            hint += ", or the applicator is in RAS"
        raise file.error(f"the applicator runs through target.{organ}; {hint}")


def _check_swap(
    file: InputFile,
    case: Case,
    clouds: Clouds,
    centres: Mapping[tuple[str, str], Array],
    pair: tuple[str, str],
) -> None:
    """Refuse, or warn of, two organs that have changed places between the scans."""

    def path_mm(source: str, target: str) -> float:
        return float(np.linalg.norm(centres["source", source] - centres["target", target]))

    def share(source: str, target: str) -> float:
        return float(case.target[target].contains(clouds["source", source]).mean())

    a, b = pair
    kept, traded = path_mm(a, a) + path_mm(b, b), path_mm(a, b) + path_mm(b, a)
    if traded > min(kept / 2, kept - SWAP_GAIN_MM):
        return
    fault = (
        f"source.{a} lies where target.{b} does, and source.{b} where target.{a} does: their labels"
        " seem to be swapped in one scan, or source.transform turns the source round"
    )
    if share(a, b) + share(b, a) > 2 * (share(a, a) + share(b, b)):
        raise file.error(fault)
    file.warn(fault)
