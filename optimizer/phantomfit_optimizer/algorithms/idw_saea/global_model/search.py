"""Chooses a batch point by point, each for the hypervolume that it is expected to add."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from phantomfit_optimizer.algorithm import Array, History, Space
from phantomfit_optimizer.algorithms.idw_saea import screening
from phantomfit_optimizer.algorithms.idw_saea.global_model.forecast import Forecast, NothingToModel
from phantomfit_optimizer.algorithms.idw_saea.global_model.improvement import (
    Improvement,
    Undominated,
)
from phantomfit_optimizer.indicators import front_mask
from phantomfit_optimizer.operators.ascent import climb


@dataclass(frozen=True)
class Acquisition:
    """The settings of the acquisition function with which one point is chosen.

    `width` scales the models' deviations. `margin` is how far beyond the front's ends a gain still
    counts, in extents of the front. `radius` is how far the point may lie from the front's points,
    in widths of the box. If `widening`, gains count on the models' scales, where a skewed objective
    has room left, and the front's ends are those that the batch is expected to reach.
    """

    width: float
    margin: float
    radius: float
    widening: bool


WIDE = Acquisition(0.5, 1.0, np.inf, widening=True)
NEAR, NEARER, NEAREST = (Acquisition(0.3, 0.2, it, widening=False) for it in (0.2, 0.08, 0.03))
# The points of a batch use these settings in turn. Short steps make progress even where the models
# are wrong on a large scale.
TEMPERS = (WIDE, NEAR, NEAREST, WIDE, NEARER)
WIDEST_MARGIN = 4  # How far the ends may move within one batch, in extents of the front.
INSURANCE = 0.3  # A repeated point is worth this times the chance of a random crash.
LAST_WIDTH = 0.15  # The `width` of the last batch, in which exploring no longer pays.
RUNNERS_UP = 0.1  # This share of the samples sets the extent of a front that has hardly any.
REACH = 0.5  # How far beyond the initial box and the front a batch may go, in box widths.

POOL, CLIMBERS, STEPS = 240, 12, 12  # Points that are scored, those that climb, and their steps.
BLEND = (-0.3, 0.7)  # How far a point of the pool lies from its parent (0) towards a mate (1).
NUDGES = (-3, -0.3)  # The range of log₁₀ of the size of a pool point's perturbation.
CHANGE_CHANCE = 0.6  # The chance that a pool point is blended, and also that it is perturbed.
FEW_CHANGED = 1.5  # A quarter of the pool redraws about this many variables; a quarter, all.
OVERSHOOT = 0.1  # A redrawn variable may pass its bounds by this, so clipping tries the bounds.
LEAST_DISTANCE = 1e-7
WIDTH = 2  # The width of the box in the models' coordinates.


def propose(
    space: Space,
    history: History,
    count: int,
    rng: np.random.Generator,
    without: Collection[str],
    *,
    last: bool,
) -> Array:
    """Propose up to `count` points. `last` says that the budget is about to end."""
    try:
        forecast = Forecast(space, history, rng, without)
    except NothingToModel:
        return history.x[:0]
    batch = _Batch(forecast, rng)
    checks = screening.checks(space, history, forecast.doubted, rng)[:count]
    for place in range(count - len(checks)):
        temper = TEMPERS[(len(history) + place) % len(TEMPERS)]
        batch.add(replace(temper, width=LAST_WIDTH) if last else temper)
    return np.vstack([checks, forecast.encoding.decode(batch.z)])


class _Batch:
    """The points chosen so far, and what will be left to gain if their predictions come true."""

    def __init__(self, forecast: Forecast, rng: np.random.Generator) -> None:
        self._forecast, self._rng = forecast, rng
        self._parents = parents = forecast.parents
        self.z = self._summits = parents[:0]
        self._lower, self._upper = forecast.encoding.bounds(parents, REACH * WIDTH)

        self._known = self._hoped = forecast.front if len(forecast.front) else forecast.values
        widest = [self._reference(replace(it, margin=WIDEST_MARGIN)) for it in (WIDE, NEAR)]
        reference = np.max(widest, axis=0)
        self._open = Undominated.below(reference, forecast.front).within(forecast.floor, reference)
        if len(forecast.pending):
            self._believe(forecast.pending)

    def add(self, temper: Acquisition) -> None:
        """Add the point with the best acquisition value, unless every candidate is known."""
        forecast = self._forecast
        boxes = self._open.within(-np.inf, self._reference(temper))
        limits = forecast.limits + forecast.risk
        score = Improvement(
            forecast.objectives, limits, boxes, temper.width, warped=temper.widening
        )
        radius = temper.radius if len(forecast.front) else np.inf
        pool = self._pool(radius)
        values = score(pool, slopes=False)[0]
        # Climb from the best of each part of the pool, since the best of all would share one peak.
        best = values.reshape(CLIMBERS, -1).argmax(axis=1) + np.arange(0, POOL, POOL // CLIMBERS)
        summits, heights = self._climb(score, np.vstack([pool[best], self._summits]), radius)
        self._summits = summits[np.argsort(-heights)[:CLIMBERS]]

        points, values = np.vstack([summits, pool]), np.append(heights, values)
        known = np.vstack([forecast.z, self.z])
        for row in np.argsort(-values):
            if cdist(points[[row]], known).min() > LEAST_DISTANCE:
                self.z = np.vstack([self.z, points[row]])
                self._believe(points[[row]])
                return

    def _reference(self, temper: Acquisition) -> Array:
        """Place the reference point (m,) beyond the front's worst values, by the given margin."""
        front, values = self._hoped if temper.widening else self._known, self._forecast.values
        ideal = front.min(axis=0)
        nadir = np.maximum(front.max(axis=0), np.quantile(values, RUNNERS_UP, axis=0))
        nadir = np.where(nadir > ideal, nadir, ideal + np.ptp(values, axis=0))
        ends = np.column_stack([ideal, nadir])
        beyond = np.array([-temper.margin, 1 + temper.margin])
        if not temper.widening:
            return np.asarray(ends @ beyond)
        scales = [scale for _, scale in self._forecast.objectives]
        return np.array(
            [it.back(it.forward(y) @ beyond) for it, y in zip(scales, ends, strict=True)]
        )

    def _believe(self, z: Array) -> None:
        """Update the models and the undominated region as if `z` had the predicted results."""
        feasible = self._forecast.believe(z)
        self._parents = np.vstack([self._parents, feasible])
        for point in self._forecast.expected(feasible):
            self._open = self._open.without(point, INSURANCE * self._forecast.luck)
            hoped = np.vstack([self._hoped, point])
            self._hoped = hoped[front_mask(hoped)]

    def _bounds(self, z: Array, radius: float) -> tuple[Array, Array]:
        """Return, for each of `z` (p, d), the box around the nearest point of the front."""
        parents = self._forecast.parents
        near = parents[cdist(z, parents).argmin(axis=1)]
        reach = np.where(self._forecast.encoding.categorical, np.inf, radius * WIDTH)
        return np.maximum(self._lower, near - reach), np.minimum(self._upper, near + reach)

    def _pool(self, radius: float) -> Array:
        """Make candidates by blending, perturbing or redrawing points of the front."""
        rng, encoding = self._rng, self._forecast.encoding
        parent, mate = self._parents[rng.integers(len(self._parents), size=(2, POOL))]
        blended, perturbed = rng.random((2, POOL, 1)) < CHANGE_CHANCE
        pool = parent + (mate - parent) * rng.uniform(*BLEND, (POOL, 1)) * blended
        pool += rng.standard_normal(pool.shape) * 10 ** rng.uniform(*NUDGES, (POOL, 1)) * perturbed
        variables = encoding.variable.max() + 1
        chances = rng.choice([0, 0, FEW_CHANGED / variables, 1], (POOL, 1))
        anew = rng.random((POOL, variables))[:, encoding.variable] < chances
        fresh = rng.uniform(self._lower - OVERSHOOT, self._upper + OVERSHOOT, pool.shape)
        return encoding.snapped(np.where(anew, fresh, pool).clip(*self._bounds(parent, radius)))

    def _climb(self, score: Improvement, z: Array, radius: float) -> tuple[Array, Array]:
        """Maximize the acquisition function from each of `z`, and return the points and values.

        Integers first move as if they were real, and are then rounded and held. Categories stay
        fixed.
        """
        encoding = self._forecast.encoding
        lower, upper = self._bounds(z, radius)

        def holding(held: NDArray[np.bool_], z: Array, steps: int) -> tuple[Array, Array]:
            return climb(score, z, np.where(held, z, lower), np.where(held, z, upper), steps, WIDTH)

        z, heights = holding(encoding.categorical, z.clip(lower, upper), STEPS)
        if encoding.discrete.any():
            return holding(encoding.discrete, encoding.snapped(z), STEPS // 2)
        return z, heights
