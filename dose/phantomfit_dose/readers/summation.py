"""Works out how the dose in an RTDOSE was delivered, from its summation type and its plan.

DICOM PS3.3, C.8.8.3, defines the types:

| Type                         | The grid holds                                 |
|------------------------------|------------------------------------------------|
| PLAN, PLAN_OVERVIEW          | all fractions of a plan                        |
| FRACTION                     | all fractions of one fraction group            |
| BEAM, BRACHY                 | all fractions of some beams, or of some setups |
| the last three with _SESSION | the same, in one fraction                      |
| CONTROL_POINT                | a part of one beam, in one fraction            |
| RECORD                       | what treatment records say was given           |
| MULTI_PLAN                   | several plans, whose shares are lost           |
"""

from typing import NamedTuple

from pydicom.dataset import Dataset

from phantomfit_anatomy.readers.dicom.channels import setup_numbers
from phantomfit_anatomy.readers.dicom.datasets import code, number
from phantomfit_anatomy.readers.dicom.references import nested
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_dose.biology import MOST_FRACTIONS, Delivery, StatedDelivery, Technique
from phantomfit_dose.readers.rtdose import DoseGrid
from phantomfit_dose.readers.treatment import FractionGroup, Treatment

_WHOLE = ("PLAN", "FRACTION", "BEAM", "BRACHY", "")
_ONE_SESSION = ("FRACTION_SESSION", "BEAM_SESSION", "BRACHY_SESSION", "CONTROL_POINT")
_NOUNS = {"BEAM": "beam", "BRACHY": "application setup", "CONTROL": "control point"}
# An external beam's hottest point gets between these doses in a fraction.
_LEAST_FRACTION_GY, _MOST_FRACTION_GY = 0.5, 40.0


class Portion(NamedTuple):
    """The beams or setups of a plan that a grid holds, where those may not be all of them.

    `noun` says which of the two they are. `needed` is None if the plan is not at hand.
    """

    noun: str
    held: frozenset[int]
    needed: frozenset[int] | None

    def __str__(self) -> str:
        if self.noun == "control point" or not self.held:
            return f"some {self.noun}s"
        listed = ", ".join(map(str, sorted(self.held)))
        among = f" of {len(self.needed)}" if self.needed else ""
        return f"{self.noun}{'s' * (len(self.held) > 1)} {listed}{among}"


class Summation(NamedTuple):
    """What an RTDOSE says that it is the sum of. `group` is a fraction group's number, or 0."""

    kind: str
    plan_uids: list[str]
    group: int
    parts: frozenset[int]

    @property
    def is_one_session(self) -> bool:
        return self.kind in _ONE_SESSION

    def group_in(self, treatment: Treatment | None) -> FractionGroup | None:
        """Find the fraction group that the dose belongs to, if there is exactly one."""
        groups = treatment.groups if treatment else []
        if len(groups) > 1 and self.kind != "PLAN":
            groups = [it for it in groups if it.number == self.group]
        return groups[0] if len(groups) == 1 else None

    def portion(self, treatment: Treatment | None) -> Portion | None:
        """Find which part of a fraction the grid holds, or return None if it holds all of it."""
        if (noun := _NOUNS.get(self.kind.partition("_")[0])) is None:
            return None
        group = self.group_in(treatment)
        needed = group.parts if group and group.parts else None
        if noun == "application setup" and needed is None and self.parts <= {0, 1}:
            return None  # Nearly every plan has one setup.
        holds_all = needed and (needed <= self.parts or (len(needed) == 1 and not self.parts))
        return None if holds_all and noun != "control point" else Portion(noun, self.parts, needed)


class Finding(NamedTuple):
    """A grid's `delivery`, or else `why_unknown`. Its doses are to be multiplied by `times`."""

    delivery: Delivery | None
    why_unknown: str = ""
    times: int = 1


def read_summation(dataset: Dataset) -> Summation:
    """Read an RTDOSE's summation type and its references to plans. Call within `parsing`."""
    plans = list(nested(dataset, "ReferencedRTPlanSequence"))
    groups = [it for plan in plans for it in nested(plan, "ReferencedFractionGroupSequence")]
    group = groups[0] if len(groups) == 1 else Dataset()
    beams = {int(it.ReferencedBeamNumber) for it in nested(group, "ReferencedBeamSequence")}
    return Summation(
        code(dataset, "DoseSummationType"),
        [str(it.get("ReferencedSOPInstanceUID") or "") for it in plans],
        int(number(group, "ReferencedFractionGroupNumber")),
        frozenset(beams | setup_numbers(group)),
    )


def find_delivery(
    file: InputFile,
    dataset: Dataset,
    grid: DoseGrid,
    treatment: Treatment | None,
    stated: StatedDelivery,
) -> Finding:
    """Work out how a grid was delivered, from the files and from what the user `stated`.

    `treatment` is read from the grid's plan, if that is at hand.
    """
    summation = read_summation(dataset)
    technique, pulses = _technique(summation, grid, treatment), treatment and treatment.pulses
    if stated.technique and treatment and treatment.technique not in (stated.technique, None):
        file.warn(f"is taken as {stated.technique}, though its plan is {treatment.technique}")
    if stated.technique or stated.pulses:
        technique, pulses = stated.technique or "pdr", stated.pulses
    if technique == "seeds":
        return Finding(Delivery(technique="seeds"))
    if technique is None and treatment:
        return Finding(None, "its plan is neither external beam, HDR, PDR nor permanent seeds")
    if technique == "pdr" and not pulses:
        return Finding(None, "its PDR plan does not say how many pulses it has, and how far apart")
    each = Delivery(1, *(pulses or (1, 0.0)), technique or "external")
    if stated.fractions:
        is_repeated = summation.is_one_session and _is_plausible(grid, each, summation)
        times = stated.fractions if is_repeated else 1
        delivery = each._replace(fractions=stated.fractions, technique=technique or "unstated")
        return Finding(delivery, times=times)
    fractions = _fractions(dataset, summation, treatment, each.technique)
    if isinstance(fractions, str):
        is_lone = treatment is None and summation.kind in _WHOLE
        if not (is_lone and technique in ("hdr", "pdr")):
            return Finding(None, fractions)
        if technique == "hdr" and grid.exceeds_one_fraction():
            return Finding(None, f"{fractions}, and its dose is too high for one HDR fraction")
        if technique == "hdr":
            file.warn("its plan does not lie beside it, so EQD2 is of one HDR fraction")
        fractions = 1
    delivery = each._replace(fractions=fractions)
    if not _is_plausible(grid, delivery, summation):
        return Finding(None, f"its greatest dose, {grid.gy.max():.3g} Gy, does not suit {delivery}")
    if treatment is None and technique == "hdr" and grid.exceeds_one_fraction() and fractions == 1:
        return Finding(None, "its dose is too high for one HDR fraction")
    return Finding(delivery)


def _technique(
    summation: Summation, grid: DoseGrid, treatment: Treatment | None
) -> Technique | None:
    """Take the plan's technique, or guess it from the summation type and the dose's shape."""
    if treatment:
        return treatment.technique
    if summation.kind.startswith(("BEAM", "CONTROL", "RECORD")):
        return "external"
    return "hdr" if summation.kind.startswith("BRACHY") or grid.is_steep() else None


def _fractions(
    dataset: Dataset, summation: Summation, treatment: Treatment | None, technique: Technique
) -> int | str:
    """Return how many fractions the grid holds by the standard, or else why that is not known."""
    kind = summation.kind
    if kind == "MULTI_PLAN" or len(summation.plan_uids) > 1:
        return "it is the sum of several plans, whose doses in a fraction differ"
    if summation.is_one_session:
        return 1
    if kind == "RECORD":
        records = list(nested(dataset, "ReferencedTreatmentRecordSequence"))
        return 1 if len(records) == 1 else "it is not the dose of just one treatment record"
    if kind == "PLAN_OVERVIEW":
        counts = [
            it.get("NumberOfFractionsIncluded") for it in nested(dataset, "PlanOverviewSequence")
        ]
        if len(counts) == 1 and 1 <= (counts[0] or 0) <= MOST_FRACTIONS:
            return int(counts[0])
        return "its overview is not that of one plan with a number of fractions"
    if kind not in _WHOLE:
        return f"its summation type {kind[:20]} is not one of DICOM's"
    if treatment is None:
        return "its plan does not lie beside it"
    if (group := summation.group_in(treatment)) is None:
        return "it is the sum of several fraction groups, whose doses in a fraction differ"
    if group.fractions is None and technique == "external":
        return "its plan does not state its number of fractions"
    return group.fractions or 1


def _is_plausible(grid: DoseGrid, delivery: Delivery, summation: Summation) -> bool:
    """Tell whether an external beam's greatest dose suits its number of fractions.

    Some systems label one fraction's dose as the whole plan's, or the reverse. Every other
    technique passes.
    """
    if delivery.technique != "external":
        return True
    each_gy = float(grid.gy.max()) / delivery.fractions
    # One of many beams gives only a small share.
    least_gy = _LEAST_FRACTION_GY / (20 if summation.kind.startswith("BEAM") else 1)
    return each_gy <= _MOST_FRACTION_GY and (delivery.fractions == 1 or each_gy >= least_gy)
