"""Scores finished plans on dense points that no search has seen: those of `phantomfit dose`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from phantomfit_anatomy.grid import Array, Voxels
from phantomfit_dose import intervals
from phantomfit_dose.histograms import DosePoints, Histogram, cloud_of
from phantomfit_dose.planning.chances import figure_changes
from phantomfit_dose.planning.implant import Goal, Implant
from phantomfit_dose.planning.points import points_around

CURVE_STEPS = 150

_AROUND = 100_000


@dataclass(frozen=True, eq=False)
class Scored:
    """A plan with its figures, margins and indices on the dense dose points.

    `seconds` holds the time per pulse at each of the plan's dwells. Each goal has a margin, and a
    figure in the form in which its aim was written (Gy, percent or cc). `curves` has a row for each
    part, with the percentage of its volume that gets each dose of `curve_gy`.

    After earlier fractions, a figure is read from the accumulated dose. `added` then holds each
    goal's plain sum of the doses' own figures, or NaN, and a goal is `met` only if both meet it.

    If the fits have error estimates, `intervals` (goals, 2) holds each figure's 95% interval, and
    `chances` (goals,) the probability that it meets its goal. `spread` (2, 2) holds the intervals
    of the LCI and LSI, with the low ends in its first row and the high ends in its second. If the
    implant asks for a chance, the margins and indices are those reached with that probability.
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
    intervals: Array | None = None
    chances: Array | None = None

    def index_range(self, index: int) -> tuple[float, float] | None:
        """Return the 95% interval of the LCI (0) or the LSI (1), if it has one."""
        if self.spread is None:
            return None
        return float(self.spread[0, index]), float(self.spread[1, index])


def curve_gy(implant: Implant) -> Array:
    """Choose the doses (CURVE_STEPS,) in Gy at which dose-volume histograms are drawn."""
    rule, gy = implant.parts[0].rule, 2.2 * implant.reference_gy
    (a, b), least = implant.course.terms(rule), implant.course.external.eqd2(1.0)
    most = max(least + gy * (a + b * gy), *(1.2 * goal.gy for goal in implant.goals))
    return np.linspace(10 * (least // 10), most, CURVE_STEPS)


def hot_volumes(implant: Implant, seconds: Array) -> Array:
    """Measure the volume (k,) in cc of the hot spots outside the targets, for plans (k, dwells)."""
    used = implant.plan.dwells.positions[seconds.any(axis=0)]
    around = points_around(used, implant.targets, _AROUND, np.random.default_rng(2**32))
    hot = implant.doses(seconds, around.points) >= implant.hot_gy
    return np.asarray(hot.sum(axis=1) * around.point_cc)


def hot_limit_cc(implant: Implant) -> float:
    """Return the allowed hot-spot volume: the protocol's, or the file's own plan's if larger.

    A ring or ovoids may well need the larger volume.
    """
    own = 0.0 if implant.clinical is None else hot_volumes(implant, implant.clinical[None])[0]
    return float(max(implant.protocol.hot_cc, own))


def score(
    implant: Implant, seconds: Array, on_scored: Callable[[int, int], object] = lambda *_: None
) -> list[Scored]:
    """Score k plans (k, dwells) on the dense dose points.

    `on_scored` is told how many structures have been scored, and how many there are.
    """
    goals, levels = implant.goals, curve_gy(implant)
    figures, margins = np.empty((2, len(seconds), len(goals)))
    added_figures = np.full_like(figures, np.nan)
    curves = np.zeros((len(seconds), len(implant.parts), CURVE_STEPS))
    varied = intervals.has_intervals(implant.course.earlier)
    changes = np.zeros((2, *figures.shape, intervals.DRAWS if varied else 1))
    for at, part in enumerate(implant.parts):
        on_scored(at, len(implant.parts))
        cloud = cloud_of(part.scoring_mask) if part.scoring_mask else DosePoints(part.points, 1.0)
        own = [n for n, goal in enumerate(goals) if goal.part == at]
        background = np.nan_to_num(implant.course.background(part.rule, cloud.points))
        (a, b), doses = implant.course.terms(part.rule), implant.doses(seconds, cloud.points)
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
        if varied and own:
            usual = doses.mean(axis=0)
            total = background + usual * (a + b * usual)
            own_goals = [goals[n] for n in own]
            changes[:, :, own] = figure_changes(implant, part, own_goals, seconds, cloud, total)

    def indices(margins: Array) -> Array:
        kinds = [[g.aim.counted and g.aim.above == above for g in goals] for above in (True, False)]
        return np.stack([margins[..., kind].min(axis=-1) for kind in kinds], axis=-1)

    signs = np.array([1 if goal.aim.above else -1 for goal in goals])
    drawn = margins + signs * np.moveaxis(changes[1], 2, 0)
    ends = figures + np.quantile(changes[0], intervals.ENDS, axis=2)
    ends = np.stack([np.minimum(ends[0], figures), np.maximum(ends[1], figures)], axis=-1)
    spreads, nominal = np.quantile(indices(drawn), intervals.ENDS, axis=0), indices(margins)
    spreads = np.stack([np.minimum(spreads[0], nominal), np.maximum(spreads[1], nominal)])
    if implant.chance is not None:
        margins = np.quantile(drawn, 1 - implant.chance, axis=0, method="lower")
    hot = hot_volumes(implant, seconds).tolist()
    on_scored(len(implant.parts), len(implant.parts))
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
            intervals=ends[k] if varied else None,
            chances=np.mean(drawn[:, k] > 0, axis=0) if varied else None,
        )
        for k, (lci, lsi) in enumerate(indices(margins).tolist())
    ]


def _margin(goal: Goal, histogram: Histogram) -> float:
    return goal.margin(_figure(goal, histogram, by_volume=goal.by_volume))


def _figure(goal: Goal, histogram: Histogram, *, by_volume: bool) -> float:
    """Read a goal's figure: the volume at its dose if `by_volume`, else the dose at its volume."""
    aim = goal.aim
    if by_volume:
        percent = float(histogram.percent_above(np.array(goal.gy)))
        return percent * histogram.volume_cc / 100 if aim.in_cc else percent
    gy = histogram.figure(aim.dose_figure)
    assert gy is not None
    return gy
