"""Computes a point's expected hypervolume improvement, times its chance of being feasible.

What the front leaves undominated is kept as disjoint boxes. The outputs are independent, so the
expected volume that a point takes from a box is a product of one length for each objective.

Predictions are taken to follow Student's t with four degrees of freedom. That allows for a model's
own settings being uncertain, and its tails never underflow. With s = √(t² + 4):

    E max(t − T, 0) = (t + s)² / 4s        P(T < t) = (t + s)² (2s − t) / 4s³
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from phantomfit_optimizer.algorithm import Array
from phantomfit_optimizer.surrogates.gaussian_process import GaussianProcess
from phantomfit_optimizer.surrogates.warping import Scale

MOST_BOXES = 300  # The smallest are dropped. Only four or more objectives make this many.
LIMIT_WIDTH = 0.7


@dataclass(frozen=True)
class Limit:
    """A constraint that a model's prediction, with added variance `noise`, is at most `most`."""

    process: GaussianProcess
    most: float
    noise: float = 0.0


@dataclass(frozen=True)
class Undominated:
    """The region that the front does not dominate, as b disjoint boxes.

    `lower` and `upper` are (b, m), and `lower` may be −∞. `chance` (b,) is the probability that
    each box is still undominated.
    """

    lower: Array
    upper: Array
    chance: Array

    @classmethod
    def below(cls, reference: Array, front: Array) -> "Undominated":
        """Build the region below `reference` (m,) that `front` (k, m) does not dominate."""
        boxes = cls(np.full((1, len(reference)), -np.inf), reference[None], np.ones(1))
        for point in front[np.argsort(front[:, 0])]:
            boxes = boxes.without(point)
        return boxes

    def within(self, lower: Array | float, upper: Array) -> "Undominated":
        """Clip the region to a box, unless nothing would be left."""
        lower, upper = np.maximum(self.lower, lower), np.minimum(self.upper, upper)
        left = (lower < upper).all(axis=1)
        return Undominated(lower[left], upper[left], self.chance[left]) if left.any() else self

    def without(self, point: Array, failure: float = 0.0) -> "Undominated":
        """Remove what `point` (m,) dominates.

        If the point may fail, with the probability `failure`, that part is kept and its chance is
        multiplied by that probability.
        """
        hit = (self.upper > point).all(axis=1)
        lower, upper, chance = self.lower[hit], self.upper[hit], self.chance[hit]
        parts = [(self.lower[~hit], self.upper[~hit], self.chance[~hit])]
        for k, value in enumerate(point):
            before = lower[:, k] < value
            parts.append((lower[before], upper[before], chance[before]))
            parts[-1][1][:, k] = lower[before, k] = value
        if failure:
            parts.append((lower, upper, chance * failure))
        lower, upper, chance = map(np.concatenate, zip(*parts, strict=True))
        if len(lower) > MOST_BOXES:
            floor = upper.min(axis=0) - np.ptp(upper, axis=0) / 10
            sizes = chance * (upper - np.maximum(lower, floor)).prod(axis=1)
            rows = np.argsort(-sizes)[:MOST_BOXES]
            lower, upper, chance = lower[rows], upper[rows], chance[rows]
        return Undominated(lower, upper, chance) if len(lower) else self


class Improvement:
    """The acquisition function: log(expected hypervolume improvement × chance of feasibility).

    `width` scales the objectives' standard deviations, so a smaller one is greedier. The volume is
    in the objectives' own units, or on the models' scales if `warped` is set.
    """

    def __init__(
        self,
        objectives: Sequence[tuple[GaussianProcess, Scale]],
        limits: Sequence[Limit],
        boxes: Undominated,
        width: float,
        *,
        warped: bool = False,
    ) -> None:
        self._limits, self._width, self._chance = limits, width, boxes.chance
        self._objectives = [
            (process, *_sides(scale, boxes.lower[:, k], boxes.upper[:, k], warped))
            for k, (process, scale) in enumerate(objectives)
        ]

    def __call__(self, z: Array, *, slopes: bool = True) -> tuple[Array, Array]:
        """Return the values (p,) at `z` (p, d) and their gradients (p, d), zero unless `slopes`."""
        gradient, parts, lengths = np.zeros_like(z), [], []
        for process, edges, sides in self._objectives:
            prediction = process.predict(z)
            deviation = self._width * prediction.deviation[:, None]
            t = (edges - prediction.mean[:, None]) / deviation
            excess, chance = _student(t)
            lengths.append(np.maximum((deviation * excess) @ sides, 1e-30))
            parts.append((prediction, sides, t, excess, chance))
        volumes = np.prod(lengths, axis=0) * self._chance
        total = volumes.sum(axis=1) + 1e-300
        value = np.log(total)
        for length, (prediction, sides, t, excess, chance) in zip(lengths, parts, strict=True):
            if slopes:
                by_edge = (volumes / length) @ sides.T / total[:, None]
                by_deviation = self._width * (by_edge * (excess - t * chance)).sum(axis=1)
                gradient += prediction.vjp(-(by_edge * chance).sum(axis=1), by_deviation)
        for limit in self._limits:
            prediction = limit.process.predict(z)
            blurred = np.sqrt(prediction.deviation**2 + limit.noise)
            t = (limit.most - prediction.mean) / (LIMIT_WIDTH * blurred)
            chance = _student(t)[1]
            value += np.log(chance)
            if slopes:
                by_t = 12 * (t * t + 4) ** -2.5 / chance
                by_deviation = -by_t * t * prediction.deviation / blurred**2
                gradient += prediction.vjp(-by_t / (LIMIT_WIDTH * blurred), by_deviation)
        return value, gradient


def _student(t: Array) -> tuple[Array, Array]:
    """Compute E max(t − T, 0) and P(T < t), for Student's T with four degrees of freedom."""
    s = np.sqrt(t * t + 4)
    far = s + np.abs(t)
    excess = np.where(t > 0, far, 4 / far) ** 2 / (4 * s)  # t + s, without cancellation.
    return excess, excess * (2 * s - t) / (s * s)


def _sides(scale: Scale, lower: Array, upper: Array, warped: bool) -> tuple[Array, Array]:
    """Return the boxes' edges (e,) in one objective on its model's scale, and a matrix (e, b).

    The matrix takes the expected excess at each edge to the expected length in each box, in the
    objective's own unit unless `warped`. The scale is taken to be straight between two edges.
    """
    raw = np.unique(np.concatenate([upper, lower[np.isfinite(lower)]]))
    # One more edge, since the first piece has no end to give it a slope.
    ends = np.append(scale.back(scale.forward(raw[:1]) - 0.1), raw)
    edges = scale.forward(ends)
    stretch = np.ones(len(raw)) if warped else np.diff(ends) / np.maximum(np.diff(edges), 1e-12)
    pieces = ((raw[:, None] > lower) & (raw[:, None] <= upper)) * stretch[:, None]
    pieces[:-1] -= pieces[1:].copy()
    return edges[1:], pieces
