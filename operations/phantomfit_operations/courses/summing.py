"""Sums a course's doses on its reference, and withholds each figure that cannot be trusted."""

from collections.abc import Sequence

import numpy as np

from phantomfit_anatomy.roles import stated_identity
from phantomfit_dose import accumulation, shares
from phantomfit_dose.accumulation import DosedScan, External, Region, known
from phantomfit_dose.tissues import Tissues
from phantomfit_operations.accumulate import USUAL_EXTERNAL
from phantomfit_operations.courses.fitting import TITLES, UNSEEN_MM, FittedScan
from phantomfit_operations.courses.scans import CourseScan
from phantomfit_reports.course_sum import CourseFigure, StructureSum

# How far a dose may be misplaced where a fit is poor, so that only the rigid alignment is used.
_ALIGNED_MM = 10.0
# A figure is withheld if not knowing where a structure lay can move it by more than this.
_MOST_EFFECT_GY = 3.0


def regions_of(reference: CourseScan, tissues: Tissues) -> list[Region]:
    """List the reference's structures that EMBRACE II has an aim for, each with its α/β."""
    regions = []
    for role, title in TITLES.items():
        if role in reference.structures:
            identity = stated_identity(role)
            by_title = tissues.alpha_beta_of(title, identity)
            alpha_beta = tissues.alpha_beta_of(
                reference.structures[role][0].name, identity, by_title
            )
            regions.append(Region(title, reference.fine_masks[role], alpha_beta, identity))
    return regions


def sum_region(
    region: Region, fitted: Sequence[FittedScan], scans: Sequence[DosedScan], external: External
) -> StructureSum:
    """Sum the doses in one structure, and withhold the figures that cannot be trusted.

    `scans` are the `fitted` ones, in the same order, as `FittedScan.dosed` gives them.
    """
    role, result = region.identity.role or "", accumulation.accumulate(region, scans, external)
    # The intervals cover the structures that a fit has matched. For the others, measure how much
    # a misplaced dose would change each figure.
    errors_mm = [_ALIGNED_MM if it.is_poor else UNSEEN_MM * it.is_blind_to(role) for it in fitted]
    effects = shares.misplacement_effects(result, scans, errors_mm)
    largest = np.nan_to_num(np.abs(effects).max(axis=1), nan=np.inf)
    uniform = shares.with_uniform_beam(result, scans, USUAL_EXTERNAL)
    totals, figures = [], []
    for n, total in enumerate(result.totals):
        unsure = [
            it
            for it, gy in zip(fitted, largest[:, n], strict=True)
            if it.is_poor or gy > _MOST_EFFECT_GY
        ]
        guessed = [
            it
            for it, gy in zip(fitted, largest[:, n], strict=True)
            if it in unsure and not it.has_own(role) and gy > _MOST_EFFECT_GY
        ]
        gy = None if unsure else total.accumulated
        totals.append(total._replace(accumulated=gy, added=None if guessed else total.added))
        has_uniform = not any(it.scan.has_implant for it in unsure)
        why = _why_withheld(unsure[0], region.name) if unsure else None
        figures.append(CourseFigure(known(uniform[n]) if has_uniform else None, why))
    result = result._replace(totals=totals)
    if totals[0].accumulated is None:
        return StructureSum(result, figures, None, {})
    spots = {}
    if region.identity.kind == "organ":
        implants = [(n, it.scan.label) for n, it in enumerate(fitted) if it.scan.has_implant]
        spots = {label: shares.hot_spot(result, n) for n, label in implants}
        spots = {"the sum": shares.hot_spot(result), **spots}
    return StructureSum(result, figures, np.concatenate(shares.shares_gy(result)), spots)


def _why_withheld(fitted: FittedScan, name: str) -> str:
    if fitted.is_poor:
        return f"the fit of {fitted.scan.label} is poor"
    return f"it depends on where the {name} lay on {fitted.scan.label}, which is not known"
