"""Estimates how errors in the outlines and in the earlier doses' fits change a plan's figures."""

from collections.abc import Sequence

import numpy as np

from phantomfit_anatomy.grid import Array
from phantomfit_dose import intervals
from phantomfit_dose.histograms import DosePoints
from phantomfit_dose.planning.implant import Goal, Implant, Part


def figure_changes(
    implant: Implant,
    part: Part,
    goals: Sequence[Goal],
    seconds: Array,
    cloud: DosePoints,
    gy: Array,
) -> Array:
    """Draw random errors of the figures of one part's goals, for k plans (k, dwells).

    `gy` (n,) is a typical plan's total dose at the part's `cloud`. The result has the shape (2, k,
    goals, DRAWS). Index 0 is for each figure in the form in which its aim was written, and index 1
    for the form in which its margin is measured.
    """
    is_hot_spot = all(it.aim.in_cc and not it.aim.above for it in goals) and part.mask is not None
    near = intervals.deciding_points(
        cloud, gy, max(it.aim.volume for it in goals) if is_hot_spot else None
    )
    course, rule = implant.course, part.rule
    drawn = intervals.draw_doses(
        course.earlier, near.points, rule.alpha_beta, rule.key, outlined=part.mask is not None
    )
    background = np.nan_to_num(drawn.gy) + course.external.eqd2(rule.alpha_beta)
    doses = implant.doses(seconds, np.vstack([near.points, *drawn.points]))
    (a, b), found = course.terms(rule), np.empty((2, len(seconds), len(goals), len(background)))
    for k, own in enumerate(doses.reshape(len(seconds), *background.shape)):
        totals = np.sort(background + own * (a + b * own), axis=1)[:, ::-1]
        for n, goal in enumerate(goals):
            for way, by_volume in enumerate((goal.aim.by_volume, goal.by_volume)):
                found[way, k, n] = _figures(goal, totals, near.volume_cc, by_volume=by_volume)
    return found[..., 1:] - found[..., :1]


def _figures(goal: Goal, totals: Array, volume_cc: float, *, by_volume: bool) -> Array:
    """Read a goal's figure (s,) from each row of doses (s, n), sorted in descending order."""
    aim, count = goal.aim, totals.shape[1]
    whole = volume_cc if aim.in_cc else 100
    if by_volume:
        return np.asarray(whole * np.mean(totals >= goal.gy, axis=1))
    below, share = divmod(float(np.clip(aim.volume / whole * count - 0.5, 0, count - 1)), 1)
    pair = totals[:, int(below) : int(below) + 2]
    return np.asarray((1 - share) * pair[:, 0] + share * pair[:, -1])
