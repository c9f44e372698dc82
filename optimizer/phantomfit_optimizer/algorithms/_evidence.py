"""Prepares a history for the kriging methods: scales it, and fits models to it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from phantomfit_optimizer.algorithm import BATCH_SIZE, Array, History, Indices, Space
from phantomfit_optimizer.indicators import front_mask
from phantomfit_optimizer.operators.survival import best_first
from phantomfit_optimizer.operators.weights import normalized
from phantomfit_optimizer.surrogates.kriging import Kriging

Mask = NDArray[np.bool_]

# A point nearer than this to a known one, in the unit cube, is not worth an evaluation.
LEAST_DISTANCE = 1e-4
# How far the search box reaches beyond the front, as a share of its width.
MARGIN = 0.25
# A candidate is dropped if its predicted chance of being infeasible is above this.
MOST_RISK = 0.3


class Evidence:
    """A scaled history, in which the search box is the unit cube and the objectives span [0, 1].

    `x` (n, d) and `f` (n, m) are the evaluated points. An infeasible point has no objectives to
    model, and a made-up value would distort the models everywhere. It trains a separate model of
    the risk of infeasibility instead.
    """

    def __init__(
        self, space: Space, history: History, training_points: int, rng: np.random.Generator
    ) -> None:
        self.history = history
        self.box = search_box(space, history)
        # A point far outside would otherwise cost the distances their precision.
        self._known = np.clip(self.box.to_unit(history.x), -10, 11)
        self.x, self.pending = self._known[history.evaluated], self._known[history.pending]
        self.f = normalized(history.f[history.evaluated])
        self._size, self._rng = training_points, rng
        self._risk = self._fit_risk() if history.infeasible.any() else None

    def training_rows(self, order: Indices) -> Indices:
        """Choose training rows: half from the top of `order`, then the latest, then at random."""
        return _subset(order, self._size // 2, self._size, self._rng)

    @cached_property
    def training(self) -> Indices:
        """The rows that train the objectives' models, best first."""
        return self.training_rows(best_first(self.f))

    def models(self) -> list[Kriging]:
        """Fit a kriging model to each objective, taking pending points to be as predicted."""
        x, f = self.x[self.training], self.f[self.training]
        return [Kriging(x, y).believing(self.pending) for y in f.T]

    def viable(self, x: Array) -> Mask:
        """Mark the points of `x` (k, d) that are likely to be feasible."""
        if self._risk is None:
            return np.ones(len(x), dtype=np.bool_)
        model, limit = self._risk
        return model.mean(x) <= limit

    def is_new(self, x: Array) -> Mask:
        """Mark the points of `x` (k, d) that repeat neither the history nor an earlier row."""
        repeats = np.tril(cdist(x, x) < LEAST_DISTANCE, -1).any(axis=1)
        return np.asarray(~repeats & (cdist(x, self._known) >= LEAST_DISTANCE).all(axis=1))

    def _fit_risk(self) -> tuple[Kriging, float]:
        """Fit a model of the risk of infeasibility. Return it and the highest allowed risk."""
        failed = self._known[self.history.infeasible]
        failed, passed = (
            x[_subset(np.arange(len(x)), 0, self._size, self._rng)] for x in (failed, self.x)
        )
        labels = np.repeat([1.0, 0.0], [len(failed), len(passed)])
        model = Kriging(np.vstack([failed, passed]), labels)
        # Where failures strike at random the risk is high everywhere, and the search must go on.
        return model, max(MOST_RISK, float(np.quantile(model.mean(passed), 0.9)))


def search_box(space: Space, history: History) -> Space:
    """Grow the initial box towards the bounds, wherever the front comes near its faces."""
    front = history.x[front_mask(history.f)]
    low, high = front.min(axis=0), front.max(axis=0)
    margin = MARGIN * (np.maximum(high, space.initial_upper) - np.minimum(low, space.initial_lower))
    lower = np.clip(low - margin, space.lower, space.initial_lower)
    upper = np.clip(high + margin, space.initial_upper, space.upper)
    return Space(lower, upper, lower, upper, space.objectives)


def means(models: Sequence[Kriging], x: Array) -> Array:
    """Predict the objectives (k, m) at `x` (k, d)."""
    return np.column_stack([model.mean(x) for model in models])


def predictions(models: Sequence[Kriging], x: Array) -> tuple[Array, Array]:
    """Predict the objectives (k, m) at `x` (k, d), and their standard deviations (k, m)."""
    mean, deviation = zip(*(model.predict(x) for model in models), strict=True)
    return np.column_stack(mean), np.column_stack(deviation)


def _subset(order: Indices, best: int, size: int, rng: np.random.Generator) -> Indices:
    """Keep `size` rows of `order`, in order: its first `best`, the latest, and random others."""
    priority = rng.random(len(order))
    priority[order >= len(order) - min(2 * BATCH_SIZE, size // 4)] = -1
    priority[:best] = -1
    return order[np.sort(np.argsort(priority, kind="stable")[:size])]
