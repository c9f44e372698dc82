"""Reads what any RTPLAN says of its delivery: the technique, the fractions and their parts."""

import re
from typing import NamedTuple

from pydicom.dataset import Dataset

from phantomfit_anatomy.readers.dicom.channels import delivered_setups, setup_numbers
from phantomfit_anatomy.readers.dicom.datasets import code, number
from phantomfit_anatomy.readers.dicom.references import nested
from phantomfit_common.text import printable
from phantomfit_dose.biology import MOST_FRACTIONS, MOST_PULSES, Technique


class FractionGroup(NamedTuple):
    """One fraction group of a plan.

    `fractions` is None if the plan states no usable number. `parts` holds the numbers of the
    group's beams or application setups.
    """

    number: int
    fractions: int | None
    parts: frozenset[int]


class Treatment(NamedTuple):
    """How a plan is delivered: its technique, its fraction groups and its pulses.

    `technique` is None for one that phantomfit has no model of, such as LDR. For a PDR plan,
    `pulses` holds their number in a fraction and the hours between them.
    """

    technique: Technique | None
    groups: list[FractionGroup]
    pulses: tuple[int, float] | None


def read_treatment(plan: Dataset) -> Treatment:
    """Read an RTPLAN's fraction scheme (PS3.3, C.8.8.13). Call within `parsing`."""
    technique = technique_of(plan)
    groups = [
        FractionGroup(
            int(number(group, "FractionGroupNumber")) or place,
            count if 1 <= (count := _planned(group)) <= MOST_FRACTIONS else None,
            frozenset(_beams(plan, group) if technique == "external" else setup_numbers(group)),
        )
        for place, group in enumerate(plan.get("FractionGroupSequence") or [Dataset()], 1)
    ]
    channels = (it for setup in delivered_setups(plan) for it in nested(setup, "ChannelSequence"))
    pulses = {pulses_of(it) for it in channels if number(it, "ChannelTotalTime")}
    return Treatment(
        technique, groups, pulses.pop() if technique == "pdr" and len(pulses) == 1 else None
    )


def technique_of(plan: Dataset) -> Technique | None:
    """Read an RTPLAN's technique, or return None if phantomfit does not know it."""
    kind = code(plan, "BrachyTreatmentType")
    if not (kind or plan.get("ApplicationSetupSequence")):
        has_beams = plan.get("BeamSequence") or plan.get("IonBeamSequence")
        groups = nested(plan, "FractionGroupSequence")
        return "external" if has_beams or any(number(g, "NumberOfBeams") for g in groups) else None
    if code(plan, "BrachyTreatmentTechnique") == "PERMANENT":
        return "seeds"
    return "pdr" if kind == "PDR" else "hdr" if kind in ("HDR", "") else None


def pulses_of(channel: Dataset) -> tuple[int, float] | None:
    """Read a PDR channel's number of pulses and the hours between them, if it states both."""
    count, seconds = number(channel, "NumberOfPulses"), number(channel, "PulseRepetitionInterval")
    is_known = 1 <= count <= MOST_PULSES and (count == 1 or seconds > 0)
    return (int(count), seconds / 3600) if is_known else None


def _planned(group: Dataset) -> int:
    return int(number(group, "NumberOfFractionsPlanned"))


def _beams(plan: Dataset, group: Dataset) -> set[int]:
    """Find the numbers of the group's beams that give dose, leaving out setup and imaging beams."""
    beams = [*nested(plan, "BeamSequence"), *nested(plan, "IonBeamSequence")]
    idle = {
        int(it.BeamNumber)
        for it in beams
        if code(it, "TreatmentDeliveryType") not in ("TREATMENT", "CONTINUATION", "")
    }
    referenced = list(nested(group, "ReferencedBeamSequence"))
    idle |= {int(it.ReferencedBeamNumber) for it in referenced if it.get("BeamMeterset") == 0}
    named = {int(it.ReferencedBeamNumber) for it in referenced}
    return (named or {int(it.BeamNumber) for it in beams}) - idle


def plan_title(plan: Dataset) -> str:
    """Describe a plan by its label and its date, as in "Cervix F1, of 2026-01-05"."""
    label = printable(str(plan.get("RTPlanLabel") or "")).strip()[:64] or "no label"
    date = re.fullmatch(r"(\d{4})\.?(\d\d)\.?(\d\d)", code(plan, "RTPlanDate"))
    return f"{label}, of {'-'.join(date.groups())}" if date else f"{label}, undated"
