"""An implant as arrays: the dose matrix on a sample of points, and the limits on dwell times."""

from dataclasses import dataclass

import numpy as np

from phantomfit_anatomy.grid import Array, Indices
from phantomfit_dose.histograms import DosePoints
from phantomfit_dose.planning.implant import Implant, Part
from phantomfit_dose.planning.indices import (
    COVERAGE,
    HOT_SPOTS,
    SPARING,
    Goals,
    focused,
    least,
    measure,
    objectives,
)
from phantomfit_dose.planning.points import points_around, points_inside
from phantomfit_dose.planning.scoring import hot_limit_cc
from phantomfit_dose.tg43 import Singles

POINTS = 20_000
RESOLUTION_S = 0.1
"""The resolution of an afterloader's dwell times."""

# A structure with an aim for a share of its volume gets this many times the points of another.
_WHOLE_WEIGHT = 3
# An aim for the hottest 2 cc can only be decided in the part near the implant: this many times
# that volume, and at least this many cc.
_NEAR_TIMES, _NEAR_CC = 8, 16.0
# The search overfits its own points, so it may use only this share of the hot spots' allowed
# volume.
_HOT_SHARE = 0.9
# Dwells are neighbours up to this many times their channel's shortest step apart.
_NEIGHBOURING = 1.5


@dataclass(frozen=True, eq=False)
class Problem:
    """The planning problem on n active dwells and p sampled dose points.

    `matrix` (n, p) holds the dose in Gy for each second at a dwell. `corner` (2,) holds the lowest
    LCI and LSI that are of interest. A time of `typical_s` at every dwell would make the main
    target's D90 the reference dose. `beside` (n, 2) holds the indices of each dwell's neighbours,
    or −1 for none. The times of neighbours may differ by at most `step_s`.
    """

    matrix: Singles
    goals: Goals
    corner: Array
    positions: Array
    beside: Indices
    typical_s: float
    step_s: float

    def doses(self, seconds: Array) -> Singles:
        """Compute the doses (..., p) in Gy of plans (..., n)."""
        return np.asarray(seconds.astype(np.float32) @ self.matrix)

    def figures(self, doses: Singles) -> Array:
        """Compute the goals' dose-volume figures (k, g) from the doses (k, p) of k plans."""
        figures, totals = np.zeros((len(doses), len(self.goals.gy))), np.empty_like(doses[0])
        for dose, own in zip(doses, figures, strict=True):
            measure(dose, self.goals, totals, own)
        return figures

    def objectives(self, seconds: Array) -> Array:
        """Compute the LCI and LSI (k, 2) of plans (k, n), in the form that a search maximizes."""
        return np.array([objectives(self.goals, own) for own in self.figures(self.doses(seconds))])

    def focused(self, seconds: Array) -> Array:
        """Compute `objectives`, but make plans below the corner dominated by all those above it."""
        f = self.objectives(seconds)
        return np.array([focused(lci, lsi, self.corner, self.goals.scales) for lci, lsi in f])

    def indices(self, seconds: Array) -> Array:
        """Compute the plain LCI and LSI (k, 2) of plans (k, n)."""
        return np.array(
            [
                [least(self.goals, own, group, 0.0) for group in (COVERAGE, SPARING)]
                for own in self.figures(self.doses(seconds))
            ]
        )


def build_problem(
    implant: Implant, points: int = POINTS, seed: int = 0, reserves: Array | None = None
) -> Problem:
    """Sample about `points` dose points, and build the arrays that a search works on.

    `reserves` (goals,) make each of the implant's goals stricter, in the unit of its margin.
    """
    rng, protocol = np.random.default_rng(seed), implant.protocol
    volumes = [part for part in implant.parts if part.mask and _counted(part)]
    each = points // (1 + sum(_WHOLE_WEIGHT if _is_whole(part) else 1 for part in volumes))
    even = implant.at_all_dwells(np.ones((1, len(implant.active))))[0]
    main = points_inside(implant.targets[0], each, rng).points
    typical_s = implant.reference_gy / float(np.quantile(implant.dose(even, main), 0.1))

    clouds, terms, rows, first = [], [], [], 0
    for at, part in enumerate(implant.parts):
        if not _counted(part):
            continue
        cloud, background = _sample(implant, part, each, typical_s * even, rng)
        (a, b), count = implant.course.terms(part.rule), len(cloud.points)
        span = implant.reference_gy * (a + 2 * b * implant.reference_gy)
        for n, goal in enumerate(implant.goals):
            if goal.part == at and (aim := goal.aim).counted:
                rank = aim.volume / cloud.point_cc if aim.in_cc else aim.volume / 100 * count
                group, percent = COVERAGE if aim.above else SPARING, aim.volume * goal.by_volume
                rank, gy = min(max(rank, 1), count), goal.gy
                if reserves is not None and goal.by_volume:
                    percent += reserves[n]
                elif reserves is not None:
                    gy += reserves[n] if aim.above else -reserves[n]
                rows.append((first, first + count, rank, gy, percent, group, span))
        clouds.append(cloud.points)
        terms.append(np.column_stack([background, np.full((count, 2), (a, b))]))
        first += count
    around = _around(implant, hot_cc := hot_limit_cc(implant), each, even, rng)
    rank, count = _HOT_SHARE * hot_cc / around.point_cc, len(around.points)
    if rank < count:
        span = implant.reference_gy
        rows.append((first, first + count, max(rank, 1), implant.hot_gy, 0, HOT_SPOTS, span))
        clouds.append(around.points)
        terms.append(np.full((count, 3), (0, 1, 0)))

    corner = np.array([protocol.least_lci, protocol.least_lsi.gy(implant.reference_gy)])
    starts, ends, ranks, levels, percents, groups, spans = np.array(rows, float).T.copy()
    goals = Goals(
        *(starts.astype(np.int64), ends.astype(np.int64), ranks, levels, percents),
        *(groups.astype(np.int64), spans, -corner),
        *np.vstack(terms).T.astype(np.float32, order="C"),
    )
    matrix = implant.rates(np.vstack(clouds), implant.active)
    step_s = RESOLUTION_S * max(round(protocol.modulation * typical_s / RESOLUTION_S), 1)
    return Problem(matrix, goals, corner, implant.positions, neighbours(implant), typical_s, step_s)


def _counted(part: Part) -> bool:
    """Tell whether any of the part's aims counts towards the LCI or the LSI."""
    return any(aim.counted for aim in part.aims)


def _is_whole(part: Part) -> bool:
    """Tell whether a counted aim depends on the whole structure, not only on its hottest cc."""
    return any(aim.counted and (aim.above or not aim.in_cc) for aim in part.aims)


def _sample(
    implant: Implant, part: Part, each: int, even: Array, rng: np.random.Generator
) -> tuple[DosePoints, Array]:
    """Sample a part's dose points, and return them with their background dose in Gy.

    If only the hottest volume matters, the points that are hottest under `even` are kept. That is a
    plan with the same time at every active dwell.
    """
    if part.mask is None:
        cloud, count = DosePoints(part.points, 0.0), len(part.points)
    elif _is_whole(part):
        cloud = points_inside(part.mask, count := _WHOLE_WEIGHT * each, rng)
    else:
        hottest_cc = max(aim.volume for aim in part.aims if aim.counted)
        drawn = (count := each) * _times_near(part.mask.volume_cc, hottest_cc)
        cloud = points_inside(part.mask, round(drawn), rng)
    background = np.nan_to_num(implant.course.background(part.rule, cloud.points))
    (a, b), gy = implant.course.terms(part.rule), implant.dose(even, cloud.points)
    hottest = np.argsort(-background - gy * (a + b * gy))[:count]
    return DosePoints(cloud.points[hottest], cloud.point_cc), background[hottest]


def _around(
    implant: Implant, hot_cc: float, count: int, even: Array, rng: np.random.Generator
) -> DosePoints:
    """Sample the points outside the targets at which a hot spot is most likely to form."""
    volume_cc = points_around(implant.positions, implant.targets, count, rng).volume_cc
    drawn = round(count * _times_near(volume_cc, hot_cc))
    points, point_cc = points_around(implant.positions, implant.targets, drawn, rng)
    return DosePoints(points[np.argsort(-implant.dose(even, points))[:count]], point_cc)


def _times_near(volume_cc: float, hottest_cc: float) -> float:
    """Return the ratio of a volume to the part of it that is searched for its hottest cc."""
    return max(volume_cc / max(_NEAR_TIMES * hottest_cc, _NEAR_CC), 1)


def neighbours(implant: Implant) -> Indices:
    """Find the indices (n, 2) of the active dwells before and after each in its channel, or −1."""
    plan, active = implant.plan, implant.active
    gaps = np.linalg.norm(np.diff(plan.dwells.positions, axis=0), axis=1)
    gaps[np.diff(plan.channels) != 0] = np.inf
    shortest = np.full(plan.channels.max() + 1, np.inf)
    np.minimum.at(shortest, plan.channels[1:], np.where(gaps > 0, gaps, np.inf))
    linked = np.isfinite(gaps) & (gaps <= _NEIGHBOURING * shortest[plan.channels[1:]])
    before = np.flatnonzero((np.diff(active) == 1) & linked[active[:-1]])
    beside = np.full((len(active), 2), -1)
    beside[before + 1, 0], beside[before, 1] = before, before + 1
    return beside
