"""Adds the doses of several scans on one common anatomy.

Each dose is converted to EQD2 before it is carried (mapped) from its own scan to that anatomy.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phantomfit_anatomy.grid import Array, Mask
from phantomfit_anatomy.roles import Identity
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_dose import intervals
from phantomfit_dose.biology import Delivery
from phantomfit_dose.distribution import Dose
from phantomfit_dose.embrace import AIMS, POINT_AIMS, Aim, points_named
from phantomfit_dose.evaluation import warn_of_gaps
from phantomfit_dose.histograms import DosePoints, Histogram, cloud_of
from phantomfit_dose.intervals import CarryErrors
from phantomfit_dose.tissues import Tissues

Carry = Callable[[Array], Array]
"""Maps points (n, 3) of the common anatomy to the positions of the same tissue in a scan."""


class Region(NamedTuple):
    """A structure of the common anatomy."""

    name: str
    mask: Mask
    alpha_beta: float
    identity: Identity

    @property
    def figure_names(self) -> tuple[str, str]:
        """The two dose-volume figures that are reported for this kind of structure."""
        return ("D90", "D98") if self.identity.kind == "target" else ("D2cc", "D0.1cc")


@dataclass(frozen=True, eq=False)
class DosedScan:
    """One scan with the `doses` that were given on it, and its mapping from the common anatomy.

    `masks` holds the scan's own structures, under the names of the regions. `carry` is None for the
    common anatomy itself. `errors` is known only where a refined fit of the whole pelvis carries
    the doses.
    """

    doses: Sequence[Dose]
    masks: Mapping[str, Mask]
    carry: Carry | None = None
    errors: CarryErrors | None = None

    def own_points(self, points: Array) -> Array:
        """Map points (n, 3) of the common anatomy to their positions in this scan."""
        return points if self.carry is None else self.carry(points)

    def eqd2(self, own_points: Array, alpha_beta: float) -> Array:
        """Sum the EQD2 (n,) in Gy of the scan's doses at points (n, 3) in its own frame."""
        return np.asarray(sum(dose.eqd2(own_points, alpha_beta) for dose in self.doses))


class External(NamedTuple):
    """An external-beam dose of `gy` in total, taken to be uniform over the organs."""

    gy: float = 0.0
    fractions: int = 1

    def eqd2(self, alpha_beta: float) -> float:
        return Delivery(self.fractions).eqd2(self.gy, alpha_beta)


def read_external(given: str | int, where: str) -> External:
    """Read Gy and fractions, as in 45/25. `where` is the argument or key that gave them."""
    text = str(given)
    if text.strip().lower() in ("0", "none"):
        return External()
    match = re.fullmatch(r"\s*(\d{1,3}(?:[.,]\d+)?) *(?:gy)? */ *([1-9]\d?)\s*", text.lower())
    if not match or (gy := float(match[1].replace(",", "."))) > 100:
        raise InputError(f"{where} {text}: write it as Gy/fractions, such as 45/25, or as 0")
    return External(gy, int(match[2]))


# No pelvis is given more than this by external beam.
_MOST_EXTERNAL_GY = 70.0


def uniform_external(
    given: External | None, usual: External, scans: Sequence[DosedScan], target: Mask
) -> External:
    """Choose the uniform external beam to add: the `given` one, or else the `usual` one.

    If the scans hold an external-beam dose grid, it replaces the usual one. Raises `InputError` if
    the given dose and such grids together are so high in the `target` that the same treatment must
    have been counted twice.
    """
    grids = [(scan, dose) for scan in scans for dose in scan.doses if dose.is_external]
    if given is None:
        return External() if grids else usual
    if given.gy and grids:
        points = cloud_of(target, 2000).points
        gy = np.nansum([dose.at(scan.own_points(points)) for scan, dose in grids], axis=0)
        if given.gy + np.median(gy) > _MOST_EXTERNAL_GY:
            raise grids[0][1].file.error(
                f"is external beam of {np.median(gy):.0f} Gy, which a uniform {given.gy:g} Gy would"
                f" count again: leave out {argument('external')}"
            )
    return given


class Total(NamedTuple):
    """The total of one dose-volume figure, in Gy of EQD2 and including external beam.

    `accumulated` is read from the summed dose distribution. `added` is the plain sum of each dose's
    own figure on its own scan. Either is None where a dose is not known. `draws` (DRAWS,) are
    random samples of the accumulated figure's true value, if the fits have error estimates.
    """

    figure: str
    accumulated: float | None
    added: float | None
    aim: Aim | None
    draws: Array | None = None

    @property
    def interval(self) -> tuple[float, float] | None:
        """The accumulated figure's 95% interval."""
        if self.accumulated is None or self.draws is None:
            return None
        return intervals.interval(self.accumulated, self.draws)

    def chance(self, *, of_limit: bool = False) -> float | None:
        """Estimate the probability that the accumulated figure meets its aim.

        With `of_limit`, estimate the probability that it keeps its hard limit instead.
        """
        if self.interval is None or self.aim is None or (of_limit and self.aim.limit_gy is None):
            return None
        standings = np.array([self.aim.standing(gy) for gy in np.asarray(self.draws)])
        return float(
            np.mean(standings != "beyond the limit" if of_limit else standings == "meets the aim")
        )


class Accumulated(NamedTuple):
    """The summed dose in one region, with its histogram and its totals.

    For each scan, `doses_gy` holds the EQD2 (doses, n) of its doses at the n points of `cloud`.
    """

    region: Region
    histogram: Histogram
    totals: list[Total]
    cloud: DosePoints
    doses_gy: list[Array]


class PointTotal(NamedTuple):
    """The total at one of EMBRACE II's points. Of a left and a right one, the worse counts."""

    name: str
    role: str
    alpha_beta: float
    total: Total


def total_eqd2(
    scans: Sequence[DosedScan], external: External, points: Array, alpha_beta: float
) -> Array:
    """Compute the total EQD2 (n,) in Gy at points (n, 3) of the common anatomy."""
    doses = (scan.eqd2(scan.own_points(points), alpha_beta) for scan in scans)
    return np.asarray(external.eqd2(alpha_beta) + sum(doses))


def added_figures(
    scans: Sequence[DosedScan], name: str, figures: Sequence[str], alpha_beta: float
) -> Array:
    """Add up each dose's own EQD2 figures for a structure on its own scan, or NaN if unknown."""
    added = np.zeros(len(figures))
    for scan in scans:
        if (mask := scan.masks.get(name)) is None:
            return added * np.nan
        own = cloud_of(mask)
        for dose in scan.doses:
            added += read_figures(dose.eqd2(own.points, alpha_beta), own.volume_cc, figures)
    return added


def accumulate(region: Region, scans: Sequence[DosedScan], external: External) -> Accumulated:
    """Sum the doses in one region, and read its figures from the sum."""
    cloud, alpha_beta, names = cloud_of(region.mask), region.alpha_beta, region.figure_names
    parts, doses_gy = [], []
    for scan in scans:
        points = scan.own_points(cloud.points)
        each = [dose.eqd2(points, alpha_beta) for dose in scan.doses]
        for dose, gy in zip(scan.doses, each, strict=True):
            warn_of_gaps(dose, region.name, float(np.isfinite(gy).mean()))
        doses_gy.append(np.reshape(each, (-1, len(points))))
        parts.append(doses_gy[-1].sum(axis=0))
    gy = external.eqd2(alpha_beta) + np.sum(parts, axis=0)
    accumulated = read_figures(gy, cloud.volume_cc, names)
    added = external.eqd2(alpha_beta) + added_figures(scans, region.name, names, alpha_beta)

    found = np.full((2, len(names)), np.nan)
    if intervals.has_intervals(scans) and np.isfinite(accumulated).any():
        near = intervals.deciding_points(cloud, gy, None if region.identity.kind == "target" else 2)
        drawn = intervals.draw_doses(
            scans, near.points, alpha_beta, region.identity.role, outlined=True
        )
        found = np.array([read_figures(it, near.volume_cc, names) for it in drawn.gy])
    aims = {aim.figure: aim for aim in AIMS.get(region.identity.role or "", ())}
    totals = [
        Total(name, known(whole), known(plain), aims.get(name), intervals.draws_of(whole, own))
        for name, whole, plain, own in zip(names, accumulated, added, found.T, strict=True)
    ]
    return Accumulated(region, Histogram.of(gy, cloud.volume_cc), totals, cloud, doses_gy)


def added_at_points(
    scans: Sequence[DosedScan],
    names: Sequence[str],
    common: Array,
    alpha_beta: float,
    *,
    least: bool,
) -> float:
    """Add up each dose's EQD2 at its own plan's points of these names, or NaN if one has none.

    Of several points, the lowest dose counts if `least` is set, and otherwise the highest. An
    external beam has no such points, so it is read where the `common` anatomy's points (n, 3) lie
    in its scan.
    """
    added = 0.0
    for scan in scans:
        for dose in scan.doses:
            own = np.array([point.position for point in points_named(names, dose.points)])
            if not len(points := scan.own_points(common) if dose.is_external else own):
                return np.nan
            gy = dose.eqd2(points, alpha_beta)
            added += float(gy.min() if least else gy.max())
    return added


def point_totals(
    scans: Sequence[DosedScan], external: External, tissues: Tissues
) -> list[PointTotal]:
    """Compute the totals at point A and at the recto-vaginal point, if any plan has them."""
    found = []
    for role, (title, names, aim) in POINT_AIMS.items():
        named = [(scan, points_named(names, dose.points)) for scan in scans for dose in scan.doses]
        if not any(points for _, points in named):
            continue
        alpha_beta = tissues.alpha_beta_of(
            title, Identity("target" if aim.above else "organ", role)
        )
        on_common = next((points for scan, points in named if points and not scan.carry), [])
        common = np.array([point.position for point in on_common]).reshape(-1, 3)
        accumulated, draws, worst = np.nan, None, np.min if aim.above else np.max
        if len(common):
            accumulated = worst(total_eqd2(scans, external, common, alpha_beta))
        if len(common) and intervals.has_intervals(scans):
            gy = intervals.draw_doses(scans, common, alpha_beta, role, outlined=False).gy
            draws = intervals.draws_of(accumulated, worst(gy, axis=1))
        added = added_at_points(scans, names, common, alpha_beta, least=aim.above)
        added += external.eqd2(alpha_beta)
        total = Total(aim.figure, known(accumulated), known(added), aim, draws)
        found.append(PointTotal(title, role, alpha_beta, total))
    return found


def read_figures(gy: Array, volume_cc: float, names: Sequence[str]) -> Array:
    """Read dose-volume figures from the doses (n,) of a structure. Unknown ones are NaN."""
    histogram = Histogram.of(gy, volume_cc)
    return np.array([histogram.figure(name) for name in names], float)


def known(value: float) -> float | None:
    """Return the value as a float, or None if it is not finite."""
    return float(value) if np.isfinite(value) else None
