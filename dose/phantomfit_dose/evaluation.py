"""Evaluates one dose at a plan's dose points and in a scan's structures."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from phantomfit_anatomy.grid import Mask
from phantomfit_anatomy.readers.structures import Contents, Structure
from phantomfit_anatomy.roles import Identity
from phantomfit_dose.distribution import Dose
from phantomfit_dose.histograms import FIGURES, NEGLIGIBLE, Histogram, cloud_of, fine_mask
from phantomfit_dose.tissues import Tissues

# An independent dose check usually allows a few percent. Close to a dwell, the rounding of
# coordinates alone changes the dose by more.
POINT_TOLERANCE, NEAR_TOLERANCE, NEAR_MM = 0.03, 0.10, 5.0
COVERAGES = (100, 150, 200)

# No implant is this far from everything that was drawn for it.
_APART_MM = 50.0


class PointDose(NamedTuple):
    """The computed dose at a plan's point, the plan's stored dose, and whether they agree."""

    name: str
    gy: float
    stored_gy: float | None
    agrees: bool | None


class StructureDose(NamedTuple):
    """A structure with its histogram of physical dose, its identity and its α/β in Gy."""

    name: str
    mask: Mask
    histogram: Histogram
    identity: Identity
    alpha_beta: float


def point_doses(dose: Dose) -> list[PointDose]:
    """Compute the dose at each of the plan's points, and warn if the stored doses disagree."""
    if (plan := dose.plan) is None or not plan.points or dose.delivery is None:
        return []
    found, scale = [], float(dose.delivery.fractions)
    computed = dose.at(np.array([point.position for point in plan.points])).tolist()
    ratios = [
        it.stored_gy / gy for it, gy in zip(plan.points, computed, strict=True) if it.stored_gy
    ]
    # If the stored doses may be of one fraction or of all, decide by their size.
    if (
        plan.stores_either_dose
        and ratios
        and scale * np.median(ratios) > plan.planned_fractions**0.5
    ):
        scale /= plan.planned_fractions
    for point, gy in zip(plan.points, computed, strict=True):
        stored = point.stored_gy and point.stored_gy * scale
        near = np.linalg.norm(dose.hot - point.position, axis=1).min() < NEAR_MM
        tolerance = NEAR_TOLERANCE if near else POINT_TOLERANCE
        agrees = abs(gy / stored - 1) <= tolerance if stored else None
        found.append(PointDose(point.name, gy, stored, agrees))
    if off := [it.gy / it.stored_gy for it in found if it.stored_gy and not it.agrees]:
        dose.file.warn(
            f"its stored doses disagree at {len(off)} of {len(found)} points, where the computed"
            f" dose is {np.median(off):.2f} times as high: either the stored doses or the source's"
            " tables do not belong to these dwell times"
        )
    return found


def structure_doses(
    dose: Dose, contents: Contents, tissues: Tissues, differences: Sequence[tuple[str, str]] = ()
) -> list[StructureDose]:
    """Compute the dose-volume histogram of each structure that has a volume.

    Each pair of names in `differences` adds a histogram of the first structure minus the second. So
    does each such difference that the dose's own file lists.
    """
    masks = regions_for(dose, contents)
    identities = tissues.identities(masks)
    wanted = [(structure, list[Structure]()) for structure in masks]
    wanted += [(contents.find(whole), [contents.find(part)]) for whole, part in differences]
    numbered = {structure.number: structure for structure in masks}
    for whole, parts in dose.differences:
        if all(number in numbered for number in (whole, *parts)):
            wanted.append((numbered[whole], [numbered[number] for number in parts]))

    found: list[StructureDose] = []
    for structure, others in dict.fromkeys((it, tuple(others)) for it, others in wanted):
        if flat := next((it for it in (structure, *others) if it not in masks), None):
            raise contents.file.error(f"{flat.name} has no volume")
        cloud = cloud_of(masks[structure])
        for other in others:
            cloud = cloud.without(masks[other])
        name = " minus ".join(it.name for it in (structure, *others))
        if any(it.name == name for it in found):
            name += f" ({structure.number})"
        if not len(cloud.points):
            raise contents.file.error(f"nothing is left of {name}")
        histogram = Histogram.of(dose.at(cloud.points), cloud.volume_cc)
        warn_of_gaps(dose, name, histogram.covered)
        identity = identities[structure]
        alpha_beta = tissues.alpha_beta_of(structure.name, identity)
        if others:
            identity = Identity(identity.kind)
        found.append(StructureDose(name, masks[structure], histogram, identity, alpha_beta))
    return found


def regions_for(dose: Dose | None, contents: Contents) -> dict[Structure, Mask]:
    """Return the masks of the structures that have a volume and belong to the dose's scan."""
    frame = dose.frame if dose else None
    frames = {structure.frame for structure in contents.structures} - {None}
    if frame and frames and frame not in frames:
        raise contents.file.error(
            "lies in another frame of reference than the dose: export both from one scan"
        )
    masks: dict[Structure, Mask] = {}
    for structure in contents.structures:
        if frame and structure.frame not in (frame, None):
            contents.file.warn(f"{structure.name} is left out: it is in another frame of reference")
        elif mask := fine_mask(structure):
            masks[structure] = mask
        elif structure.line is None:
            contents.file.notes.append(f"{structure.name} is left out, because it is empty.")
    if not masks:
        raise contents.file.error("holds no structure with a volume")
    if dose:
        _check_near(dose, contents, list(masks.values()))
    return masks


def warn_of_gaps(dose: Dose, name: str, covered: float) -> None:
    """Warn if the dose's grid misses part of a structure. `covered` is the share inside it."""
    if not covered:
        dose.file.warn(f"its grid misses {name}, which has no figures")
    elif covered < 1 - NEGLIGIBLE:
        dose.file.warn(
            f"its grid misses {1 - covered:.1%} of {name}: D98, D90 and D50 are unknown,"
            " and the hottest volumes are of the rest"
        )


def _check_near(dose: Dose, contents: Contents, masks: list[Mask]) -> None:
    """Refuse structures that all lie far from the dose's dwells or hottest voxels.

    In files that state no frame of reference, only the coordinates can reveal a mismatch.
    """
    for mask in masks:
        corners = mask.grid.corners()
        nearest = np.clip(dose.hot, corners.min(axis=0), corners.max(axis=0))
        if np.linalg.norm(nearest - dose.hot, axis=1).min() < _APART_MM:
            return
    raise contents.file.error(
        f"every structure is over {_APART_MM:g} mm from the implant or beam: they seem to lie in"
        " another frame of reference than the dose"
    )


def structure_json(dose: Dose, structure: StructureDose) -> dict[str, Any]:
    """Report a structure's volume, physical and EQD2 figures and coverage as a JSON object."""
    histogram, coverages = structure.histogram, {}
    if dose.prescription_gy and histogram.whole:
        percents = histogram.percent_above(np.array(COVERAGES) / 100 * dose.prescription_gy)
        coverages = {
            f"V{n}": percent for n, percent in zip(COVERAGES, percents.tolist(), strict=True)
        }
    eqd2: dict[str, float | None] = dict.fromkeys(FIGURES)
    if (delivery := dose.delivery) and not dose.why_no_eqd2:
        eqd2 = histogram.figures(lambda gy: delivery.eqd2(gy, structure.alpha_beta))
    return {
        "name": structure.name,
        "volume_cc": histogram.volume_cc,
        **histogram.figures(),
        **coverages,
        "covered_share": histogram.covered,
        "kind": structure.identity.kind,
        "role": structure.identity.role,
        "alpha_beta_gy": structure.alpha_beta,
        "eqd2": eqd2,
    }
