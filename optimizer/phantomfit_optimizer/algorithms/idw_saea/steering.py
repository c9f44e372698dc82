"""Moves many points at once down the surrogate, each towards its own place on the front."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from phantomfit_optimizer.algorithm import Array

# This share of the objectives' sum is added to each, so that one at its optimum does not stall the
# rest.
AUGMENTATION = 0.01
FIRST_STEP = 0.3  # In trust radii.
MOST_GROWTH, CUT = 4, (0.1, 0.4)  # Factors of a step's length, after a success and a failure.


@dataclass(frozen=True)
class TrustRegions:
    """A ball for each of p points, cut by the bounds: `centres` is (p, d) and `radii` is (p,)."""

    centres: Array
    radii: Array
    lower: Array
    upper: Array

    def confine(self, x: Array) -> Array:
        """Move each point of `x` (p, d) into its own ball and inside the bounds."""
        step = np.clip(x, self.lower, self.upper) - self.centres
        shrink = self.radii / np.maximum(np.linalg.norm(step, axis=1), self.radii)
        return np.asarray(np.clip(self.centres + step * shrink[:, None], self.lower, self.upper))


def steer(
    model: Callable[[Array], tuple[Array, Array]],
    x: Array,
    anchors: Array,
    trust: TrustRegions,
    steps: int,
) -> list[Array]:
    """Lower maxₖ (fₖ − anchorₖ) from each row of `x` (p, d). Returns the points after each step.

    `model` gives values (p, m) and gradients (p, m, d). Step lengths are Barzilai and Borwein's.
    """
    mixing = np.eye(anchors.shape[1]) + AUGMENTATION

    def excess(points: Array) -> tuple[Array, Array]:
        values, gradients = model(points)
        return (values - anchors) @ mixing, mixing @ gradients

    y, gradients = excess(x)
    length = FIRST_STEP * trust.radii / (np.linalg.norm(gradients, axis=2).mean(axis=1) + 1e-30)
    weights = np.full(y.shape, 1 / y.shape[1])
    path = []
    for _ in range(steps):
        uphill = _combine(weights, gradients)
        blocked = ((x <= trust.lower) & (uphill > 0)) | ((x >= trust.upper) & (uphill < 0))
        weights = _balance(y, gradients * ~blocked[:, None], length)
        uphill = _combine(weights, gradients)
        moved = trust.confine(x - length[:, None] * uphill)
        new_y, new_gradients = excess(moved)

        better, step = new_y.max(axis=1) < y.max(axis=1), moved - x
        bend = (step * (_combine(weights, new_gradients) - uphill)).sum(axis=1)
        secant = np.where(bend > 0, (step**2).sum(axis=1) / np.maximum(bend, 1e-100), np.inf)
        cut = np.clip(secant, CUT[0] * length, CUT[1] * length)
        length = np.where(better, np.minimum(secant, MOST_GROWTH * length), cut)
        x, y = np.where(better[:, None], moved, x), np.where(better[:, None], new_y, y)
        gradients = np.where(better[:, None, None], new_gradients, gradients)
        path.append(x)
    return path


def _combine(weights: Array, gradients: Array) -> Array:
    """Sum each point's gradients (p, m, d) with its weights (p, m), giving (p, d)."""
    return (weights[:, None] @ gradients)[:, 0]


def _balance(y: Array, gradients: Array, length: Array) -> Array:
    """Find weights (p, m) that sum to 1, and whose step leaves the linearized excesses equal.

    This is the dual of the minimax step. Dropping negative weights is exact for two objectives.
    """
    points, objectives = y.shape
    gram = length[:, None, None] * gradients @ gradients.swapaxes(1, 2)
    size = np.trace(gram, axis1=1, axis2=2) + 1e-30
    system = np.ones((points, objectives + 1, objectives + 1))
    right = np.ones((points, objectives + 1))
    system[:, :-1, :-1] = gram / size[:, None, None] + 1e-9 * np.eye(objectives)
    system[:, -1, -1] = 0
    right[:, :-1] = np.maximum((y - y.max(axis=1, keepdims=True)) / size[:, None], -1e3)
    weights = np.maximum(np.linalg.solve(system, right[..., None])[:, :-1, 0], 0)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
