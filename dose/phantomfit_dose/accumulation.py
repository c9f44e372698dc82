"""Adds the doses of several scans on one anatomy. Each becomes EQD2 before it is carried."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from phantomfit_anatomy.grid import Array, Mask
from phantomfit_common.errors import InputError
from phantomfit_dose.biology import TARGET_ALPHA_BETA_GY, Delivery
from phantomfit_dose.distribution import Dose
from phantomfit_dose.embrace import AIMS, Aim
from phantomfit_dose.evaluation import warn_of_gaps
from phantomfit_dose.histograms import Histogram, cloud_of

Carry = Callable[[Array], Array]
"""Takes points (n, 3) of the common anatomy to the same tissue in a scan."""


class Region(NamedTuple):
    """A structure of the common anatomy. `role` is its key in `AIMS`, if it has one."""

    name: str
    mask: Mask
    alpha_beta: float
    role: str | None


@dataclass(frozen=True, eq=False)
class Scan:
    """The `doses` that were given on one anatomy, whose own `masks` are named as the regions are.

    `alternatives` are other carries that fit as well. They are compared with the first of them.
    """

    doses: Sequence[Dose]
    masks: Mapping[str, Mask]
    carry: Carry = np.asarray
    alternatives: Sequence[Carry] = field(default_factory=list)

    def eqd2(self, own_points: Array, alpha_beta: float) -> Array:
        return np.asarray(sum(dose.eqd2(own_points, alpha_beta) for dose in self.doses))


class External(NamedTuple):
    """External beam, taken to be uniform over the organs."""

    gy: float = 0.0
    fractions: int = 1

    def eqd2(self, alpha_beta: float) -> float:
        return Delivery(self.fractions).eqd2(self.gy, alpha_beta)


def read_external(text: str, where: str) -> External:
    """From Gy and fractions, as in 45/25. `where` is the flag or key that gave it."""
    if text.strip().lower() in ("0", "none"):
        return External()
    match = re.fullmatch(r"\s*(\d{1,3}(?:[.,]\d+)?) *(?:gy)? */ *([1-9]\d?)\s*", text.lower())
    if not match or (gy := float(match[1].replace(",", "."))) > 100:
        raise InputError(f"{where} {text}: write it as Gy/fractions, such as 45/25, or as 0")
    return External(gy, int(match[2]))


class Total(NamedTuple):
    """One figure, in Gy of EQD2 with external beam. It is None where a dose is not known.

    `added` is the sum of each dose's own figure on its own scan. `low` and `high` span the
    alternative fits, where there are any.
    """

    figure: str
    accumulated: float | None
    added: float | None
    low: float | None
    high: float | None
    aim: Aim | None


class Accumulated(NamedTuple):
    region: Region
    histogram: Histogram
    totals: list[Total]


def total_eqd2(
    scans: Sequence[Scan], external: External, points: Array, alpha_beta: float
) -> Array:
    """Gy (n,) at points (n, 3) of the common anatomy."""
    doses = (scan.eqd2(scan.carry(points), alpha_beta) for scan in scans)
    return np.asarray(external.eqd2(alpha_beta) + sum(doses))


def accumulate(region: Region, scans: Sequence[Scan], external: External) -> Accumulated:
    cloud, alpha_beta = cloud_of(region.mask), region.alpha_beta
    names = ("D90", "D98") if alpha_beta == TARGET_ALPHA_BETA_GY else ("D2cc", "D0.1cc")

    def figures(gy: Array, volume_cc: float = cloud.volume_cc) -> Array:
        histogram = Histogram.of(gy, volume_cc)
        return np.array([histogram.figure(name) for name in names], float)

    parts = []
    for scan in scans:
        each = [dose.eqd2(scan.carry(cloud.points), alpha_beta) for dose in scan.doses]
        for dose, gy in zip(scan.doses, each, strict=True):
            warn_of_gaps(dose, region.name, float(np.isfinite(gy).mean()))
        parts.append(np.sum(each, axis=0))
    gy = external.eqd2(alpha_beta) + np.sum(parts, axis=0)
    accumulated = figures(gy)

    added = np.full(len(names), external.eqd2(alpha_beta))
    for scan in scans:
        if (mask := scan.masks.get(region.name)) is None:
            added[:] = np.nan
            break
        own = cloud_of(mask)
        added += sum(figures(d.eqd2(own.points, alpha_beta), own.volume_cc) for d in scan.doses)

    # The fits are independent, so the most that each can move a figure is added up.
    span = np.tile(accumulated if any(it.alternatives for it in scans) else np.nan * added, (2, 1))
    for scan, part in zip(scans, parts, strict=True):
        others = (scan.eqd2(carry(cloud.points), alpha_beta) for carry in scan.alternatives)
        if found := [figures(gy - part + other) for other in others]:
            span += np.array([np.min(found, axis=0), np.max(found, axis=0)]) - found[0]

    aims = {aim.figure: aim for aim in AIMS.get(region.role or "", ())}
    totals = [
        Total(
            name,
            _known(accumulated[n]),
            _known(added[n]),
            _known(low),
            _known(high),
            aims.get(name),
        )
        for n, (name, (low, high)) in enumerate(zip(names, span.T, strict=True))
    ]
    return Accumulated(region, Histogram.of(gy, cloud.volume_cc), totals)


def _known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
