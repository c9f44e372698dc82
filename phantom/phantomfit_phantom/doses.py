"""Turns fits, and the doses of their two scans, into what an accumulation needs."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array, Mask, move_points
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_anatomy.readers.structures import Contents
from phantomfit_common.errors import InputError
from phantomfit_dose.accumulation import DosedScan, Region
from phantomfit_dose.distribution import Dose
from phantomfit_dose.embrace import AIMS
from phantomfit_dose.evaluation import regions_for
from phantomfit_dose.placement import check_placement
from phantomfit_dose.tissues import Tissues
from phantomfit_phantom.alternatives import Alternatives
from phantomfit_phantom.exports.kinds import Deformation

Side = Literal["source", "target"]

_PART_TITLES = {
    "hr-ctv": "HR-CTV",
    "cervix": "Cervix",
    "uterus": "Uterus",
    "whole": "Vagina-uterus",
}
# One scan's organs, read for two cases, differ by no more than their voxels do.
_SAME_SHARE = 0.95
_IN_THE_FITS = "Taken from the fits, and not from the file of structures"
_WITHOUT_AIM = "Left out, having no aim in EMBRACE II (--role adds one)"


def own_masks(fit: Deformation, side: Side) -> dict[str, Mask]:
    """The organs that were drawn on that scan, in its own frame, by their titles."""
    masks = fit.source_masks if side == "source" else fit.case.target
    titles = {name: organ.title for name, organ in ORGAN_TABLE.items()}
    titles["vagina_uterus"] = _PART_TITLES[fit.phantom.part]
    return {titles[organ]: mask for organ, mask in masks.items()}


def check_doses(fit: Deformation, side: Side, doses: Sequence[Dose]) -> None:
    """Raises `InputError`, or warns, if they do not seem to have been planned on that scan."""
    line: Array | None = fit.case.applicator
    uterus = fit.case.target["vagina_uterus"]
    if side == "source":
        back = np.asarray(np.linalg.inv(fit.case.transform), float)
        line = None if fit.case.canal is None else move_points(fit.case.canal, back)
        uterus = fit.source_masks["vagina_uterus"]
    check_one_frame(doses)
    for dose in doses:
        check_placement(dose, f"the {side}", uterus, line)


def check_one_frame(doses: Sequence[Dose]) -> None:
    framed = [dose for dose in doses if dose.frame]
    if other := next((dose for dose in framed if dose.frame != framed[0].frame), None):
        raise other.file.error(
            f"lies in another frame of reference than {framed[0].file.name}, but both are given for"
            " one scan"
        )


def tandem_gap_mm(fit: Deformation) -> float | None:
    """How far the field takes the target's tandem from the source's, if the source has one.

    It is the mean within the organ. Dose is steepest there, and the fit sees only surfaces.
    """
    case = fit.case
    line = curve.resampled(case.applicator, round(curve.length(case.applicator)))
    line = line[case.target["vagina_uterus"].contains(line)]
    if case.canal is None or not len(line):
        return None
    longer = curve.points_at(case.canal, np.arange(-20, curve.length(case.canal) + 20))
    return float(curve.nearest(longer, move_points(fit.field.map(line), case.transform))[1].mean())


def common_regions(fits: Sequence[Deformation], side: Side, tissues: Tissues) -> list[Region]:
    """The organs of the scan that all the fits share."""
    masks: dict[str, Mask] = {}
    for fit in fits:
        for name, mask in own_masks(fit, side).items():
            points = mask.cropped().points()
            if masks.setdefault(name, mask).contains(points).mean() < _SAME_SHARE:
                other = "source" if side == "target" else "target"
                raise InputError(
                    f"the fits do not share their {side}: its {name} differs. Fit each scan to one"
                    f" {side}, or choose --onto {other}"
                )
    identities = tissues.identify([(name, "") for name in masks])
    return [
        Region(name, mask, tissues.alpha_beta_of(name, identity), identity)
        for (name, mask), identity in zip(masks.items(), identities, strict=True)
    ]


def further_regions(
    dose: Dose | None, contents: Contents, taken: Sequence[Region], tissues: Tissues
) -> list[Region]:
    """A file's structures that EMBRACE II has an aim for, or that the user gave a role.

    Those that the fits have already are `taken`. The file's notes say what is left out.
    """
    masks, regions = regions_for(dose, contents), list[Region]()
    roles, names = {it.identity.role for it in taken} - {None}, {it.name for it in taken}
    left_out: dict[str, list[str]] = {_IN_THE_FITS: [], _WITHOUT_AIM: []}
    for structure, identity in tissues.identities(masks).items():
        name = structure.name
        if name in names or (identity.role in roles and not tissues.is_stated(name)):
            left_out[_IN_THE_FITS].append(name)
        elif identity.role in AIMS or (tissues.is_stated(name) and identity.kind != "other"):
            alpha_beta = tissues.alpha_beta_of(name, identity)
            if any(it.name == name for it in regions):
                name += f" ({structure.number})"
            regions.append(Region(name, masks[structure], alpha_beta, identity))
        else:
            left_out[_WITHOUT_AIM].append(name)
    if not regions and not taken:
        raise contents.file.error(
            f"has no organ or target of the cervix: name one with --role; {contents.listing()}"
        )
    contents.file.notes.extend(f"{why}: {', '.join(own)}." for why, own in left_out.items() if own)
    return regions


def carried_scan(
    fit: Deformation, alternatives: Alternatives | None, onto: Side, doses: Sequence[Dose]
) -> DosedScan:
    """The fit's other scan, with the doses that were given on it."""
    side: Side = "source" if onto == "target" else "target"
    check_doses(fit, side, doses)
    field = fit.field if onto == "target" else fit.reverse_field
    others = alternatives.fields(fit, reverse=onto == "source") if alternatives else []
    return DosedScan(doses, own_masks(fit, side), field.map, [other.map for other in others])
