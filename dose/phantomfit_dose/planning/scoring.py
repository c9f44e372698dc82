"""Scores finished plans on dense points that no search has seen: those of `phantomfit dose`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from phantomfit_anatomy.grid import Array, Voxels
from phantomfit_dose.accumulation import LEAST_RANGE_GY
from phantomfit_dose.histograms import DosePoints, Histogram, cloud_of
from phantomfit_dose.planning.implant import Goal, Implant, Part
from phantomfit_dose.planning.points import points_around
from phantomfit_dose.tg43 import Singles

CURVE_STEPS = 150

_AROUND = 100_000
_CHUNK = 2**16


@dataclass(frozen=True, eq=False)
class Scored:
    """`seconds` are of a pulse, at each of the plan's dwells.

    Each goal has a figure as it was written (Gy, percent or cc) and a margin. `curves` has a row
    for each part, with the percentage that gets `curve_gy`. `spread` (2, 2) is the least and the
    greatest LCI and LSI over alternative fits, where there are any.

    After earlier fractions, a figure is read from the accumulated dose. `added` then has each
    goal's plain sum of the doses' own figures, or NaN, and a goal is `met` only if both meet it.
    """

    seconds: Array
    lci: float
    lsi: float
    figures: Array
    margins: Array
    hot_cc: float
    curves: Array
    spread: Array | None
    added: Array
    met: Voxels
    satisfactory: bool
    within_limits: bool

    def index_range(self, index: int) -> tuple[float, float] | None:
        """The range of the LCI (0) or the LSI (1), if the alternative fits move it."""
        if self.spread is None or np.ptp(self.spread[:, index]) < LEAST_RANGE_GY:
            return None
        return float(self.spread[0, index]), float(self.spread[1, index])


def curve_gy(implant: Implant) -> Array:
    """The doses at which histograms are drawn."""
    rule, gy = implant.parts[0].rule, 2.2 * implant.reference_gy
    (a, b), least = implant.course.terms(rule), implant.course.external.eqd2(1.0)
    most = max(least + gy * (a + b * gy), *(1.2 * goal.gy for goal in implant.goals))
    return np.linspace(10 * (least // 10), most, CURVE_STEPS)


def hot_volumes(implant: Implant, seconds: Array) -> Array:
    """cc (k,) outside the targets that get the dose of a hot spot, from plans (k, dwells)."""
    used = implant.plan.dwells.positions[seconds.any(axis=0)]
    around = points_around(used, implant.targets, _AROUND, np.random.default_rng(2**32))
    hot = _doses(implant, seconds, around.points) >= implant.hot_gy
    return np.asarray(hot.sum(axis=1) * around.point_cc)


def hot_limit_cc(implant: Implant) -> float:
    """The protocol's; or the file's own, since a ring or ovoids may well need that."""
    own = 0.0 if implant.clinical is None else hot_volumes(implant, implant.clinical[None])[0]
    return float(max(implant.protocol.hot_cc, own))


def score(implant: Implant, seconds: Array) -> list[Scored]:
    """Score k plans (k, dwells) on the dense dose points."""
    goals, levels = implant.goals, curve_gy(implant)
    figures, margins = np.empty((2, len(seconds), len(goals)))
    added_figures = np.full_like(figures, np.nan)
    curves = np.zeros((len(seconds), len(implant.parts), CURVE_STEPS))
    # The least and most that other fits add to each margin.
    shifts = np.zeros((2, len(seconds), len(goals)))
    for at, part in enumerate(implant.parts):
        cloud = cloud_of(part.scoring_mask) if part.scoring_mask else DosePoints(part.points, 1.0)
        own = [n for n, goal in enumerate(goals) if goal.part == at]
        background = np.nan_to_num(implant.course.background(part.rule, cloud.points))
        others = list(_other_backgrounds(implant, part, cloud, background))
        (a, b), doses = implant.course.terms(part.rule), _doses(implant, seconds, cloud.points)
        earlier = (
            {n: implant.course.added_background(part, goals[n].aim) for n in own}
            if implant.course.earlier
            else {}
        )
        for k, gy in enumerate(doses):
            added = gy * (a + b * gy)
            histogram = Histogram.of(background + added, cloud.volume_cc)
            curves[k, at] = histogram.percent_above(levels)
            for n in own:
                figures[k, n] = _figure(goals[n], histogram, by_volume=goals[n].aim.by_volume)
                margins[k, n] = _margin(goals[n], histogram)
            alone = Histogram.of(added, cloud.volume_cc) if earlier else histogram
            for n, before in earlier.items():
                added_figures[k, n] = before + _figure(goals[n], alone, by_volume=False)
            # The fits are independent, so the most that each can move a margin is added up.
            for fits in others:
                histograms = (Histogram.of(other + added, cloud.volume_cc) for other in fits)
                found = np.array([[_margin(goals[n], it) for n in own] for it in histograms])
                shifts[:, k, own] += np.array([found.min(axis=0), found.max(axis=0)]) - found[0]

    def indices(margins: Array) -> Array:
        kinds = [[g.aim.counted and g.aim.above == above for g in goals] for above in (True, False)]
        return np.stack([margins[..., kind].min(axis=-1) for kind in kinds], axis=-1)

    varied = any(scan.alternatives for scan in implant.course.earlier)
    spreads, hot = indices(margins + shifts), hot_volumes(implant, seconds).tolist()
    signs = np.array([1 if goal.aim.above else -1 for goal in goals])
    met = (margins > 0) & ~(signs * (added_figures - [goal.gy for goal in goals]) <= 0)
    counted, limits = [it.aim.counted for it in goals], [it.aim.is_limit for it in goals]
    return [
        Scored(
            seconds=seconds[k],
            lci=lci,
            lsi=lsi,
            figures=figures[k],
            margins=margins[k],
            hot_cc=hot[k],
            curves=curves[k],
            spread=spreads[:, k] if varied else None,
            added=added_figures[k],
            met=met[k],
            satisfactory=bool(met[k, counted].all() and met[k, limits].all()),
            within_limits=bool(met[k, limits].all()),
        )
        for k, (lci, lsi) in enumerate(indices(margins).tolist())
    ]


def _doses(implant: Implant, seconds: Array, points: Array) -> Singles:
    used = np.flatnonzero(seconds.any(axis=0))
    doses = np.zeros((len(seconds), len(points)), np.float32)
    for first in range(0, len(points), _CHUNK):
        part = slice(first, first + _CHUNK)
        doses[:, part] = seconds[:, used].astype(np.float32) @ implant.rates(points[part], used)
    return doses


def _other_backgrounds(
    implant: Implant, part: Part, cloud: DosePoints, background: Array
) -> Iterator[list[Array]]:
    """For each earlier scan that has alternative fits, the background under each of them."""
    for scan in implant.course.earlier:
        if scan.alternatives:
            own, *others = (
                np.nan_to_num(scan.eqd2(carry(cloud.points), part.rule.alpha_beta))
                for carry in (scan.own_points, *scan.alternatives)
            )
            yield [background - own + other for other in others]


def _margin(goal: Goal, histogram: Histogram) -> float:
    return goal.margin(_figure(goal, histogram, by_volume=goal.by_volume))


def _figure(goal: Goal, histogram: Histogram, *, by_volume: bool) -> float:
    aim = goal.aim
    if by_volume:
        percent = float(histogram.percent_above(np.array(goal.gy)))
        return percent * histogram.volume_cc / 100 if aim.in_cc else percent
    gy = histogram.figure(aim.dose_figure)
    assert gy is not None
    return gy
