"""Turns fits, and the doses of their two scans, into what an accumulation needs."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, TypeVar

import numpy as np

from phantomfit_anatomy import curve
from phantomfit_anatomy.grid import Array, Mask, move_points
from phantomfit_anatomy.organ_titles import organ_title
from phantomfit_anatomy.readers.structures import Contents
from phantomfit_anatomy.roles import identify
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_dose.accumulation import DosedScan, Region
from phantomfit_dose.distribution import Dose
from phantomfit_dose.embrace import AIMS
from phantomfit_dose.evaluation import regions_for
from phantomfit_dose.intervals import CarryErrors
from phantomfit_dose.placement import check_placement
from phantomfit_dose.tg43 import Singles
from phantomfit_dose.tissues import Tissues
from phantomfit_operations.fits.fitted import Fit
from phantomfit_phantom.exports.kinds import Deformation

Side = Literal["source", "target"]
Key = TypeVar("Key")

# Two fits share a scan if this share of each organ overlaps. Only their voxels should differ.
_SAME_SHARE = 0.95
# A tandem's radius.
TANDEM_MM = 3.0
_IN_THE_FITS = "Taken from the fits, and not from the file of structures"


def own_masks(fit: Deformation, side: Side) -> dict[str, Mask]:
    """Give the masks of the organs drawn on one scan of a fit, in that scan's frame, by title."""
    masks = fit.source_masks if side == "source" else fit.case.target
    return {organ_title(organ, fit.phantom.part): mask for organ, mask in masks.items()}


def check_doses(fit: Deformation, side: Side, doses: Sequence[Dose]) -> None:
    """Raise `InputError`, or warn, if the doses do not seem to be planned on that scan."""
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
    """Raise `InputError` if the doses of one scan lie in different frames of reference."""
    framed = [dose for dose in doses if dose.frame]
    if other := next((dose for dose in framed if dose.frame != framed[0].frame), None):
        raise other.file.error(
            f"lies in another frame of reference than {framed[0].file.name}, but both are given for"
            " one scan"
        )


def tandem_gap_mm(fit: Deformation) -> float | None:
    """Measure how far the field takes the target's tandem from the source's, in mm.

    The distance is averaged over the tandem inside the vagina-uterus. Dose is steepest there, and
    the fit sees only surfaces. It is None if the source has no tandem, or if the target's lies
    outside the organ.
    """
    case = fit.case
    line = curve.resampled(case.applicator, round(curve.length(case.applicator)))
    line = line[case.target["vagina_uterus"].contains(line)]
    if case.canal is None or not len(line):
        return None
    longer = curve.points_at(case.canal, np.arange(-20, curve.length(case.canal) + 20))
    return float(curve.nearest(longer, move_points(fit.field.map(line), case.transform))[1].mean())


def common_regions(fits: Sequence[Deformation], side: Side, tissues: Tissues) -> list[Region]:
    """Give the organs of the scan that all the fits share. Raises `InputError` if they differ."""
    masks: dict[str, Mask] = {}
    for fit in fits:
        for name, mask in own_masks(fit, side).items():
            points = mask.cropped().points()
            if masks.setdefault(name, mask).contains(points).mean() < _SAME_SHARE:
                other = "source" if side == "target" else "target"
                raise InputError(
                    f"the fits do not share their {side}: its {name} differs. Fit each scan to one"
                    f" {side}, or choose {argument('onto', other)}"
                )
    identities = tissues.identify([(name, "") for name in masks])
    return [
        Region(name, mask, tissues.alpha_beta_of(name, identity), identity)
        for (name, mask), identity in zip(masks.items(), identities, strict=True)
    ]


def further_regions(
    dose: Dose | None, contents: Contents, taken: Sequence[Region], tissues: Tissues
) -> list[Region]:
    """Select a file's structures that have an aim in EMBRACE II, or a role given by the user.

    The regions that the fits already have are `taken`, and are not repeated. A note on what is left
    out is added to the file's notes.
    """
    masks, regions = regions_for(dose, contents), list[Region]()
    roles, names = {it.identity.role for it in taken} - {None}, {it.name for it in taken}
    without_aim = f"Left out, having no aim in EMBRACE II ({argument('role')} adds one)"
    left_out: dict[str, list[str]] = {_IN_THE_FITS: [], without_aim: []}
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
            left_out[without_aim].append(name)
    if not regions and not taken:
        raise contents.file.error(
            f"has no organ or target of the cervix: name one with {argument('role')};"
            f" {contents.listing()}"
        )
    contents.file.notes.extend(f"{why}: {', '.join(own)}." for why, own in left_out.items() if own)
    return regions


def carried_scan(fit: Fit, onto: Side, doses: Sequence[Dose]) -> DosedScan:
    """Pair the doses of the fit's other scan with the map that carries them `onto` this one."""
    side: Side = "source" if onto == "target" else "target"
    shape = fit.deformation
    check_doses(shape, side, doses)
    field = shape.field if onto == "target" else shape.reverse_field
    return DosedScan(doses, own_masks(shape, side), field.map, carry_errors(shape, onto))


def carry_errors(fit: Deformation, onto: Side) -> CarryErrors | None:
    """Describe the fit's errors in carrying a dose onto a scan, or give None if unknown."""
    if (uncertainty := fit.uncertainty) is None:
        return None
    evidence, turn = uncertainty.pelvis.evidence, fit.case.transform[:3, :3]
    titles = [] if evidence.pairs.are("images").any() else own_masks(fit, onto)
    followed = {it.role for it in identify([(title, "") for title in titles]) if it.role}
    if onto == "target":
        return CarryErrors(uncertainty.own_errors, evidence.contour_sd_mm, followed, turn)

    def draw(points: Array, count: int, seed: tuple[int, ...]) -> Singles:
        return uncertainty.errors(fit.reverse_field.map(points), count, seed)

    return CarryErrors(draw, evidence.contour_sd_mm, followed, turn.T)


def fit_notes(number: int, fit: Fit) -> tuple[list[str], list[str]]:
    """Give the notes and the warnings about a fit that carries dose."""
    least = min(scores["dice"] or 0.0 for scores in fit.deformation.scores.values())
    said = uncertainty_note(fit)
    notes = [f"Fit {number} is {fit.subject}, whose least Dice is {least:.2f}. {said}"]
    warnings = []
    if (gap := tandem_gap_mm(fit.deformation)) is not None:
        text = f"takes one scan's tandem to {gap:.1f} mm from the other's"
        notes.append(f"Fit {number} {text}.")
        if gap > TANDEM_MM:
            warnings.append(f"fit {number} {text}, so the dose round it is misplaced")
    return notes, warnings + [f"fit {number}: {warning}" for warning in fit.warnings]


def uncertainty_note(fit: Fit) -> str:
    """Describe the 95% radius of a fit that carries dose, or say why it has none."""
    if not (radii := fit.deformation.organ_radii_mm):
        cause = "It is not refined" if fit.study.model > 2 else f"It is of model {fit.study.model}"
        return f"{cause}, so it has no uncertainty, and the sums have no intervals."
    means = [it.mean() for it in radii.values()]
    return f"Its 95% radius averages {min(means):.1f} to {max(means):.1f} mm, by organ."


def uncertainty_pictures(fits: Mapping[str, Fit]) -> dict[str, bytes]:
    """Draw the uncertainty of each named fit that has one. Returns the PNGs by caption."""
    return {
        f"The uncertainty of {name}: the true place of each point lies within this radius of the"
        " fitted one, with a chance of 95%.": fit.shape.uncertainty_picture
        for name, fit in fits.items()
        if fit.shape and fit.shape.uncertainty
    }


def dose_groups(fits: list[Key], paths: list[Path], name: str) -> dict[Key, list[Path]]:
    """Pair each fit with the doses of its other scan. `name` is the argument that gave them."""
    if len(fits) == 1 and paths:
        return {fits[0]: paths}
    if len(paths) != len(fits):
        raise InputError(
            f"give one {argument(name)} for each fit, in order: there are {len(fits)} fit(s) and"
            f" {len(paths)} dose(s). Name a fit twice for a scan with two doses"
        )
    groups: dict[Key, list[Path]] = {}
    for fit, path in zip(fits, paths, strict=True):
        groups.setdefault(fit, []).append(path)
    return groups
