"""Describes what a plan should achieve. Two protocols are in this folder; users can add more."""

from dataclasses import dataclass
from typing import NamedTuple

from phantomfit_dose.accumulation import External


class Level(NamedTuple):
    """A dose in Gy, or else in percent of the prescription."""

    value: float
    in_gy: bool

    def gy(self, prescription_gy: float) -> float:
        return self.value if self.in_gy else self.value * prescription_gy / 100


class Aim(NamedTuple):
    """A point that the dose-volume histogram must pass `above` or below: `volume` at dose `level`.

    V100 > 95% and D95 > 100% are the same point; `by_volume` says that it was written as the first.
    `volume` is in cc if `in_cc`, and otherwise in percent. An aim that is not `counted` is only
    reported. A hard limit is written as an aim is, and has `is_limit` set.
    """

    text: str
    above: bool
    level: Level
    volume: float
    in_cc: bool
    by_volume: bool
    counted: bool
    is_limit: bool = False

    @property
    def dose_figure(self) -> str:
        """The name of the dose figure at the aim's volume, in the form `Histogram.figure` reads."""
        return f"D{self.volume:f}{'cc' * self.in_cc}"


@dataclass(frozen=True)
class Rule:
    """The aims of a structure, or of a plan's dose points, that has one of `names`.

    No dwell is active within `clearance_mm` of the structure. `start` is the range in which tuning
    first tries its dose limit.
    """

    key: str
    names: tuple[str, ...]
    aims: tuple[Aim, ...]
    limits: tuple[Aim, ...]
    is_point: bool
    alpha_beta: float
    clearance_mm: float | None
    start: tuple[Level, Level] | None

    @property
    def is_target(self) -> bool:
        return not self.is_point and any(aim.above for aim in self.aims)


@dataclass(frozen=True)
class Protocol:
    """A planning protocol: the aims of each structure, and the settings of the search.

    docs/reference/protocols.md describes each field. The first target is the main one.
    """

    title: str
    in_eqd2: bool
    prescription_gy: float | None
    external: External
    rules: tuple[Rule, ...]
    least_lci: float
    least_lsi: Level
    class_lci: tuple[float, ...]
    margin_mm: float
    keep_planned: bool
    modulation: float
    hot_level: Level
    hot_cc: float

    @property
    def covers_by_volume(self) -> bool:
        """Whether the LCI is in percentage points of volume, rather than in Gy."""
        aims = (aim for rule in self.rules for aim in rule.aims)
        return any(aim.above and aim.by_volume and aim.counted for aim in aims)

    @property
    def lci_unit(self) -> str:
        return "points" if self.covers_by_volume else "Gy"
