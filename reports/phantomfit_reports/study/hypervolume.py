"""A study's hypervolume after each evaluation."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence

import numpy as np

from phantomfit_common.errors import InputError
from phantomfit_optimizer.algorithm import Array
from phantomfit_optimizer.indicators import front_mask, hypervolume
from phantomfit_optimizer.problems import get_problem
from phantomfit_studies import rest_models
from phantomfit_studies.storage.records import Study
from phantomfit_studies.storage.summaries.samples import Evaluations

CHECKPOINTS = 50
# The exact volume's cost is exponential in the number of objectives.
MOST_EXACT_OBJECTIVES = 4
SAMPLES = 2**12
BLOCK = 2048


def hypervolume_history(
    study: Study, evaluations: Evaluations, reference: Sequence[float] | None = None
) -> rest_models.Hypervolume:
    """Compute how a study's hypervolume grew with its evaluations.

    `evaluations` are in the order of their trial numbers, so one seed always gives the same curve.
    """
    count = len(study.objectives)
    if reference is not None and len(reference) != count:
        raise InputError(f"reference: give {count} values, one for each objective")
    spent = np.cumsum(~evaluations.inherited)
    rows = np.flatnonzero(~np.isnan(evaluations.f[:, 0]))
    f = evaluations.f.take(rows, axis=0)
    point = _usual_reference(study, f) if reference is None else np.array(reference, dtype=float)
    items = []
    if point is not None:
        for index, volume in (_sweep if count == 2 else _sample)(f, point):
            row = rows[index]
            step = rest_models.HypervolumeStep(
                evaluations=int(spent[row]), trial=int(evaluations.numbers[row]), hypervolume=volume
            )
            items.append(step)
    return rest_models.Hypervolume(
        items=items,
        evaluations=int(spent[-1]) if len(spent) else 0,
        reference=None if point is None else point.tolist(),
        exact=count <= MOST_EXACT_OBJECTIVES,
        revision=study.revision,
    )


def _usual_reference(study: Study, f: Array) -> Array | None:
    """Choose the default reference point, or None if there is nothing to base it on.

    It is a Dice of 0 for a case, a test problem's own point, or else just beyond the worst values
    in `f`.
    """
    if study.case_id is not None:
        return np.ones(f.shape[1])  # a Dice of 0
    if study.problem is not None:
        return get_problem(study.problem, len(study.variables)).reference_point
    if not len(f):
        return None
    worst, span = f.max(axis=0), np.ptp(f, axis=0)
    return np.asarray(worst + 0.1 * np.where(span > 0, span, np.maximum(np.abs(worst), 1)))


def _sweep(f: Array, reference: Array) -> Iterator[tuple[int, float]]:
    """Yield the index of every row of `f` (n, 2) that adds area, with the area so far."""
    right, top = reference.tolist()
    # The front as a staircase, x rising and y falling, between two sentinels.
    xs, ys, area = [-np.inf, right], [top, -np.inf], 0.0

    def unbeaten() -> Iterator[tuple[int, list[float]]]:
        # Most rows of a long study are dominated already, so they are discarded a block at a time.
        for start in range(0, len(f), BLOCK):
            block, middle = f[start : start + BLOCK], len(xs) // 2
            left = np.flatnonzero((block[:, 0] < xs[middle]) | (block[:, 1] < ys[middle]))
            above = np.array(ys)[np.searchsorted(xs, block[left, 0], side="right") - 1]
            left = left[block[left, 1] < above]
            yield from zip((start + left).tolist(), block[left].tolist(), strict=True)

    for index, (x, y) in unbeaten():
        if x >= right or ys[bisect_right(xs, x) - 1] <= y:
            continue
        first = last = bisect_left(xs, x)
        area += (xs[first] - x) * (ys[first - 1] - y)
        while ys[last] >= y:
            area += (xs[last + 1] - xs[last]) * (ys[last] - y)
            last += 1
        xs[first:last], ys[first:last] = [x], [y]
        yield index, area


def _sample(f: Array, reference: Array) -> Iterator[tuple[int, float]]:
    """Yield rows and volumes like `_sweep`, for any number of objectives.

    The volume is computed at no more than `CHECKPOINTS` rows.
    """
    best, front, start = 0.0, f[:0], 0
    for end in np.linspace(len(f), 0, min(len(f), CHECKPOINTS), endpoint=False, dtype=int)[::-1]:
        front = np.vstack([front, f[start:end]])
        front, start = front[front_mask(front) & (front < reference).all(axis=1)], end
        if len(front) and (volume := min(_volume(front, reference), np.finfo(float).max)) > best:
            best = float(volume)
            yield int(end) - 1, best


def _volume(front: Array, reference: Array) -> float:
    """Compute a front's hypervolume: exactly for few objectives, and approximately for many."""
    if len(reference) <= MOST_EXACT_OBJECTIVES:
        return hypervolume(front, reference)
    import moocore

    # The estimate follows rays from the reference point, so the objectives need one scale.
    span = reference - front.min(axis=0)
    unit = moocore.hv_approx((front - reference) / span, ref=0 * span, nsamples=SAMPLES)
    with np.errstate(over="ignore"):
        return float(unit * span.prod())
