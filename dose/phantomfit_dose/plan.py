"""Describes a stepping-source plan: its dwell positions and times, and its stored doses."""

from dataclasses import dataclass
from typing import NamedTuple

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_dose.biology import Delivery
from phantomfit_dose.tg43 import Dwells


class RadioactiveSource(NamedTuple):
    """What a plan says of its source. A number that it leaves out is 0."""

    isotope_name: str
    half_life_days: float
    length_mm: float


class DosePoint(NamedTuple):
    """A named point of a plan.

    `stored_gy` is the planning system's dose there. It is the dose of one fraction, but may be that
    of all if the plan's `stores_either_dose` is set. `kind` is DICOM's dose reference type: TARGET
    or ORGAN_AT_RISK.
    """

    name: str
    position: Array
    stored_gy: float | None
    kind: str


@dataclass(frozen=True, eq=False)
class Plan:
    """One fraction of a plan, with all its pulses.

    Attributes:
        channels: Each dwell's channel (n,), counted from 0.
        seconds: Each dwell's time (n,), over all pulses.
        strengths_u: The air-kerma strength (n,) of each dwell's source.
        depths_mm: How far each dwell (n,) lies from its channel's most distal position.
        stores_either_dose: Whether the points' stored doses may be those of all fractions.
    """

    file: InputFile
    source: RadioactiveSource
    dwells: Dwells
    channels: Indices
    seconds: Array
    delivery: Delivery
    planned_fractions: int
    points: list[DosePoint]
    prescription_gy: float | None
    frame: str | None
    strengths_u: Array
    depths_mm: Array
    stores_either_dose: bool
