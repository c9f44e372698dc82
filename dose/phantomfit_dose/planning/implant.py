"""One implant under one protocol: its structures, its aims in Gy, and its active dwells."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pydicom.dataset import Dataset

from phantomfit_anatomy.grid import Array, Indices, Mask
from phantomfit_anatomy.readers.dicom.channels import delivered_setups
from phantomfit_anatomy.roles import identify
from phantomfit_dose.accumulation import (
    DosedScan,
    External,
    added_at_points,
    added_figures,
    total_eqd2,
)
from phantomfit_dose.biology import Delivery
from phantomfit_dose.plan import Plan
from phantomfit_dose.planning.protocols import Aim, Protocol, Rule
from phantomfit_dose.readers.rtplan import channels_of
from phantomfit_dose.source_tables import SourceTables
from phantomfit_dose.tg43 import Calculator, Dwells, Singles

_CHUNK = 2**16


@dataclass(frozen=True, eq=False)
class Part:
    """A rule of the protocol with what it matched: a `mask`, or the plan's dose `points` (n, 3).

    A search draws its points from `mask`. Finished plans are scored on `scoring_mask`, which is
    the one that `phantomfit dose` uses.
    """

    rule: Rule
    name: str
    aims: tuple[Aim, ...]
    limits: tuple[Aim, ...]
    mask: Mask | None
    scoring_mask: Mask | None
    points: Array


class Goal(NamedTuple):
    """An aim of part number `part`, with its dose in `gy`.

    Its margin is in percentage points of volume if `by_volume`, and otherwise in Gy.
    """

    part: int
    aim: Aim
    gy: float
    by_volume: bool

    def margin(self, figure: float) -> float:
        """Return by how much a figure meets the goal. The margin is negative if it fails."""
        wanted = self.aim.volume if self.by_volume else self.gy
        return figure - wanted if self.aim.above else wanted - figure


@dataclass(frozen=True, eq=False)
class Course:
    """Converts a point's dose in one fraction to the total that the aims refer to."""

    in_eqd2: bool
    delivery: Delivery
    external: External = field(default_factory=External)
    earlier: Sequence[DosedScan] = ()

    def terms(self, rule: Rule) -> tuple[float, float]:
        """Give a and b of total = background + a · d + b · d², where d is one fraction's dose."""
        return self.delivery.eqd2_terms(rule.alpha_beta) if self.in_eqd2 else (1.0, 0.0)

    def background(self, rule: Rule, points: Array) -> Array:
        """Compute the EQD2 (n,) in Gy of external beam and earlier fractions at points (n, 3).

        It is NaN where a grid misses a point.
        """
        gy = total_eqd2(self.earlier, self.external, points, rule.alpha_beta)
        return np.broadcast_to(gy, len(points)).astype(float)

    def added_background(self, part: Part, aim: Aim) -> float:
        """Add up external beam and the earlier doses' own figures for an aim, or NaN if unknown."""
        rule = part.rule
        added = self.external.eqd2(rule.alpha_beta)
        if rule.is_point:
            return added + added_at_points(
                self.earlier, rule.names, part.points, rule.alpha_beta, least=aim.above
            )
        for scan in self.earlier:
            roles = identify([(name, "") for name in scan.masks])
            own = (name for name, it in zip(scan.masks, roles, strict=True) if it.role == rule.key)
            added += added_figures([scan], next(own, ""), [aim.dose_figure], rule.alpha_beta)[0]
        return added

    def needed_gy(self, rule: Rule, total_gy: float, background_gy: float) -> float:
        """Find the dose per fraction that reaches a total, or 0 if the background reaches it."""
        (a, b), lack = self.terms(rule), max(total_gy - background_gy, 0.0)
        return float(2 * lack / (a + np.sqrt(a * a + 4 * b * lack)))


@dataclass(frozen=True, eq=False)
class Implant:
    """Everything that planning needs to know of one implant under one protocol.

    `parts` starts with the main target. `active` holds the indices of the plan's dwells that may be
    used. `reference_gy` is 100% of one fraction: the prescription, or else the dose that would meet
    the first aim. `template` is the plan's DICOM dataset. `absent` holds the keys of the protocol's
    rules that nothing was found for, whose aims cannot be judged. With a `chance`, an aim counts as
    met only if it holds with at least that probability.
    """

    plan: Plan
    template: Dataset
    tables: SourceTables
    protocol: Protocol
    course: Course
    parts: Sequence[Part]
    reference_gy: float
    active: Indices
    absent: Sequence[str]
    chance: float | None = None

    @cached_property
    def goals(self) -> list[Goal]:
        """The aims and hard limits of all the parts, with their doses in Gy."""
        by_volume = self.protocol.covers_by_volume
        return [
            Goal(at, aim, aim.level.gy(self.reference_gy), by_volume and aim.above and aim.counted)
            for at, part in enumerate(self.parts)
            for aim in (*part.aims, *part.limits)
        ]

    @property
    def targets(self) -> list[Mask]:
        return [part.mask for part in self.parts if part.mask and part.rule.is_target]

    @property
    def positions(self) -> Array:
        """The positions (active, 3) of the active dwells, in mm."""
        return self.plan.dwells.positions[self.active]

    @property
    def hot_gy(self) -> float:
        """The dose per fraction at which tissue outside the targets counts as a hot spot."""
        return self.protocol.hot_level.gy(self.reference_gy)

    @property
    def clinical(self) -> Array | None:
        """The file's own times (dwells,) in seconds per pulse, or None if it has no times."""
        return self.plan.seconds / self.plan.delivery.pulses if self.plan.seconds.any() else None

    @property
    def channel_numbers(self) -> list[str]:
        """The DICOM channel number of each of the plan's channels."""
        setups = delivered_setups(self.template)
        return [str(it.get("ChannelNumber", "")) for setup in setups for it in channels_of(setup)]

    def rates(self, points: Array, dwells: Indices | slice = slice(None)) -> Singles:
        """Compute the dose (n, p) in Gy per fraction for one second per pulse at each dwell."""
        plan = self.plan
        exposures = plan.strengths_u[dwells] * plan.delivery.pulses
        chosen = Dwells(plan.dwells.positions[dwells], plan.dwells.axes[dwells], exposures)
        return self._calculator.matrix(chosen, points)

    def dose(self, seconds: Array, points: Array) -> Array:
        """Compute one fraction's dose (p,) in Gy, for `seconds` (dwells,) per pulse."""
        exposures = seconds * self.plan.strengths_u * self.plan.delivery.pulses
        return self._calculator.dose(self.plan.dwells._replace(exposures=exposures), points)

    def doses(self, seconds: Array, points: Array) -> Singles:
        """Compute one fraction's doses (k, p) in Gy, for k plans (k, dwells)."""
        if len(seconds) == 1:  # One plan needs no matrix.
            return self.dose(seconds[0], points).astype(np.float32)[None]
        used = np.flatnonzero(seconds.any(axis=0))
        doses = np.zeros((len(seconds), len(points)), np.float32)
        for first in range(0, len(points), _CHUNK):
            part = slice(first, first + _CHUNK)
            doses[:, part] = seconds[:, used].astype(np.float32) @ self.rates(points[part], used)
        return doses

    def at_all_dwells(self, seconds: Array) -> Array:
        """Expand plans (k, active) to (k, dwells), with a zero for each inactive dwell."""
        whole = np.zeros((len(seconds), len(self.plan.seconds)))
        whole[:, self.active] = seconds
        return whole

    @cached_property
    def _calculator(self) -> Calculator:
        return Calculator(self.tables)
