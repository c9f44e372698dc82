"""Judges a sum of doses against EMBRACE II's aims.

Those aims were set for a whole course, and for figures that are added up dose by dose.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from phantomfit_anatomy.roles.names import ROLES
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_dose.accumulation import (
    Accumulated,
    DosedScan,
    External,
    PointTotal,
    Total,
    added_figures,
)
from phantomfit_dose.embrace import AIMS, POINT_AIMS, Standing

# EMBRACE II's implants give the HR-CTV 40 to 50 Gy of EQD2, and a single fraction gives 10 to 17.
_LEAST_IMPLANTS_GY = 25.0
# The shortest course of external beam in use for the cervix has 15 fractions.
_FEWEST_EXTERNAL_FRACTIONS = 15


@dataclass(frozen=True)
class Judgement:
    """Judges totals against their aims, and records what cannot be judged.

    Attributes:
        lacking: A clause that says why the doses are only part of a course, or None if it is whole.
        not_judged: The reason why an aim cannot be judged, by the aim's name.
    """

    lacking: str | None
    not_judged: dict[str, str]

    def standing(self, total: Total) -> Standing | None:
        """Return the standing of the worse of the accumulated and the added figure.

        In a part of a course, all that can be told is that an organ is already above its limit.
        """
        if total.aim is None:
            return None
        standing = total.aim.worst_standing([total.accumulated, total.added])
        is_final = standing == "beyond the limit" and not total.aim.above
        return standing if self.lacking is None or is_final else None

    def chances(self, total: Total) -> tuple[float | None, float | None]:
        """Return the probabilities that the accumulated figure meets its aim and its limit."""
        return (None, None) if self.lacking else (total.chance(), total.chance(of_limit=True))

    def notes(self) -> list[str]:
        """Write sentences that say what could not be judged."""
        if self.lacking:
            return [
                f"EMBRACE II's aims are for a whole course, and are not applied: {self.lacking}."
            ]
        names: dict[str, list[str]] = {}
        for name, reason in self.not_judged.items():
            names.setdefault(reason, []).append(name)
        return [f"Not judged, because {why}: {', '.join(own)}." for why, own in names.items()]


def implant_fractions(scans: Sequence[DosedScan]) -> int:
    """Count the fractions of brachytherapy that the doses hold."""
    doses = (dose for scan in scans for dose in scan.doses if not dose.is_external)
    return sum(dose.delivery.fractions for dose in doses if dose.delivery)


def judge(
    results: Sequence[Accumulated],
    points: Sequence[PointTotal],
    scans: Sequence[DosedScan],
    external: External,
    planned_fractions: int | None,
) -> Judgement:
    """Find which aims can be judged.

    `planned_fractions` is the number of brachytherapy fractions in the whole course, if known.
    """
    lacking = _lacking(results, scans, external, planned_fractions)
    totals = [(it.region.identity.role, total) for it in results for total in it.totals]
    totals += [(it.role, it.total) for it in points]
    wanted = [(role, aim, f"{ROLES[role]} {aim.figure}") for role in AIMS for aim in AIMS[role]]
    wanted += [
        (role, it.aim, it.title[0].lower() + it.title[1:]) for role, it in POINT_AIMS.items()
    ]
    judgement = Judgement(lacking, {})
    for role, aim, name in wanted:
        own = [total for own_role, total in totals if own_role == role and total.aim == aim]
        if not own:
            reason = "no plan has the point" if role in POINT_AIMS else "the structure is absent"
            judgement.not_judged[name] = reason
        elif not any(map(judgement.standing, own)):
            judgement.not_judged[name] = lacking or "a dose is not known there"
    return judgement


def _lacking(
    results: Sequence[Accumulated],
    scans: Sequence[DosedScan],
    external: External,
    planned_fractions: int | None,
) -> str | None:
    """Say in a clause why the doses are only part of a course, or return None if it is whole."""
    doses = [dose for scan in scans for dose in scan.doses]
    implants, given = [it for it in doses if not it.is_external], implant_fractions(scans)
    if planned_fractions is not None and given > planned_fractions:
        raise InputError(
            f"{argument('planned_fractions')} is {planned_fractions}, but the doses hold {given}"
            " fractions of brachytherapy"
        )
    beams = [it.delivery.fractions for it in doses if it.is_external and it.delivery]
    if not (external.gy or beams):
        return "no external beam is counted"
    if not external.gy and sum(beams) < _FEWEST_EXTERNAL_FRACTIONS:
        return f"only {sum(beams)} fraction(s) of external beam are counted"
    if not implants:
        return "no brachytherapy is counted"
    planned = planned_fractions or max(it.planned_fractions or 1 for it in implants)
    if given < planned:
        return f"{given} of {planned} fractions of brachytherapy are counted"
    if planned_fractions is None and _seems_begun(results, scans, given):
        return (
            f"{given} fraction(s) of brachytherapy seem to be only part of a course. If it is"
            f" complete, give {argument('planned_fractions', given)}"
        )
    return None


def _seems_begun(results: Sequence[Accumulated], scans: Sequence[DosedScan], given: int) -> bool:
    """Guess whether the brachytherapy is incomplete, from the HR-CTV's added D90.

    Each fraction usually has a plan of its own, which does not say how many will follow. Without
    that D90, a single HDR fraction is taken to be incomplete.
    """
    implants = [
        DosedScan([dose for dose in scan.doses if not dose.is_external], scan.masks)
        for scan in scans
    ]
    implants = [scan for scan in implants if scan.doses]
    for region in (it.region for it in results if it.region.identity.role == "hr-ctv"):
        if (gy := added_figures(implants, region.name, ["D90"], region.alpha_beta)[0]) > 0:
            return bool(gy < _LEAST_IMPLANTS_GY)
    deliveries = (dose.delivery for scan in implants for dose in scan.doses)
    return given == 1 and all(it and it.technique == "hdr" for it in deliveries)
