"""A stepping-source plan: where the source stops, for how long, and what the planner stored."""

from dataclasses import dataclass
from typing import NamedTuple

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_dose.biology import Delivery
from phantomfit_dose.tg43 import Dwells


class StatedSource(NamedTuple):
    """What a plan says of its source. A number that it leaves out is 0."""

    isotope_name: str
    half_life_days: float
    length_mm: float


class DosePoint(NamedTuple):
    """`stored_gy` is the planning system's dose there, of one fraction."""

    name: str
    position: Array
    stored_gy: float | None


@dataclass(frozen=True, eq=False)
class Plan:
    """Of one fraction, with all its pulses.

    `channels` (n,) counts each dwell's channel from 0, and `strengths_u` (n,) is its source's.
    """

    file: InputFile
    source: StatedSource
    dwells: Dwells
    channels: Indices
    seconds: Array
    delivery: Delivery
    planned_fractions: int
    points: list[DosePoint]
    prescription_gy: float | None
    frame: str | None
    strengths_u: Array
