"""Smooths a finished search's front: a Bézier curve, fitted on the surrogate and then evaluated.

Every other point of a curve is evaluated first, as a rehearsal. While the result falls short of
the prediction and there is room, the surrogate learns from it and another curve is fitted. The
curve that rehearsed best is then filled in.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from pydantic import BaseModel
from scipy.spatial import KDTree

from optimizer.algorithm import Array, History, Space
from optimizer.design import unseen
from optimizer.indicators import front_mask, hypervolume
from optimizer.set_indicators import smoothness
from optimizer.sets.bezier import curve_points
from optimizer.sets.mixing import Population
from optimizer.sets.mixture import Indices
from optimizer.sets.search import rows_of
from optimizer.sets.uncrowded import curve_scores, navigable
from optimizer.surrogate import fit_surrogate

POPULATION, GENERATIONS, SCORED_POINTS = 40, 30, 9
# Of as many evenly spread points as there are control points. It limits the curve's total bend.
LEAST_SMOOTHNESS = 0.96
# The share of its predicted hypervolume that a rehearsal may miss.
SHORTFALL = 1e-3


class Curve(BaseModel):
    """Control points (q, d), the points along them (p, d) and their predicted objectives (p, 2)."""

    control: list[list[float]]
    x: list[list[float]]
    predicted: list[list[float]]


class Smoothing(BaseModel):
    """The settings and the progress of one smoothing. It is stored as JSON between rounds."""

    points: int
    control_points: int
    reference_point: list[float]
    curves: list[Curve] = []
    chosen: int | None = None

    @property
    def curve(self) -> Curve | None:
        """The chosen curve, or until then the latest."""
        return self.curves[-1 if self.chosen is None else self.chosen] if self.curves else None

    def advance(self, space: Space, history: History, room: int, rng: np.random.Generator) -> Array:
        """The next points to evaluate, at most `room`; none when it has finished."""
        first = np.union1d(np.arange(0, self.points, 2), [self.points - 1])
        while self.chosen is None:
            volumes = [self._volume(history, np.array(it.x)[first]) for it in self.curves]
            if self.curves:
                hoped = hypervolume(
                    np.array(self.curves[-1].predicted)[first], self.reference_point
                )
                if room < self.points or volumes[-1] >= (1 - SHORTFALL) * hoped:
                    self.chosen = int(np.argmax(volumes))
                    break
            self.curves.append(self._fit(space, history, rng))
            if len(x := unseen(np.array(self.curves[-1].x)[first], history.x)):
                return x[:room]
            self.chosen = len(self.curves) - 1  # Its rehearsal would teach nothing.
        return unseen(np.array(self.curves[self.chosen].x), history.x)[:room]

    def _volume(self, history: History, x: Array) -> float:
        f = values_at(history, x)
        return hypervolume(f[navigable(f, np.array(self.reference_point))], self.reference_point)

    def _fit(self, space: Space, history: History, rng: np.random.Generator) -> Curve:
        surrogate = fit_surrogate(space, history)
        reference = np.array(self.reference_point)
        control = fit_curve(space, history, surrogate, reference, self.control_points, rng)
        x = curve_points(control, self.points, space)
        return Curve(control=control.tolist(), x=x.tolist(), predicted=surrogate(x).tolist())


def values_at(history: History, x: Array) -> Array:
    """The objectives (k, m) of points (k, d); +inf for those that have none."""
    rows = rows_of(x, history.x)
    return np.where(((rows >= 0) & history.evaluated[rows])[:, None], history.f[rows], np.inf)


def fit_curve(
    space: Space,
    history: History,
    surrogate: Callable[[Array], Array],
    reference: Array,
    control_points: int,
    rng: np.random.Generator,
) -> Array:
    """The control points (q, d) of the curve with the most predicted hypervolume.

    This is BezEA on the surrogate, started from the front and kept near the best evaluations.
    """
    x, f = history.x[history.evaluated], history.f[history.evaluated]
    rows = _best_rows(f, least=2 * space.variables + 2)
    low, high = x[rows].min(axis=0), x[rows].max(axis=0)
    margin = 0.1 * (high - low) + 1e-3 * (space.initial_upper - space.initial_lower)
    lower, upper = np.maximum(low - margin, space.lower), np.minimum(high + margin, space.upper)
    trusted = Space(lower, upper, space.initial_lower, space.initial_upper, 2)

    # Half of the first curves are chords of the front; the others take in its runners-up.
    front = np.flatnonzero(front_mask(f))
    ends = np.vstack([rng.choice(it, (POPULATION // 2, 2)) for it in (front, rows)])
    ends[0] = f.argmin(axis=0)
    ends = np.take_along_axis(ends, np.argsort(f[ends, 0], axis=1), axis=1)
    control = curve_points(x[ends], control_points, trusted)
    control[1:] += 0.2 * margin * rng.standard_normal(control[1:].shape)

    predict = partial(_predict, space, history, KDTree(space.to_unit(history.x)), surrogate)
    control = np.clip(control, lower, upper)
    # To the population a control point is its own "objectives", so that the judge sees the curve.
    judge = partial(_scores, space, predict, reference)
    curves = Population(trusted, control, control.copy(), judge, rng)
    for _ in range(GENERATIONS):
        generation = curves.generation([(block,) for block in range(control_points)])
        with suppress(StopIteration):
            asked = next(generation)
            while True:
                asked = generation.send(asked)
    return np.asarray(curves.genes[curves.order[0]])


def _best_rows(f: Array, least: int) -> Indices:
    """Whole ranks of domination, from the front on, until there are `least` rows."""
    taken = np.zeros(len(f), dtype=np.bool_)
    while taken.sum() < min(least, len(f)):
        taken[np.flatnonzero(~taken)[front_mask(f[~taken])]] = True
    return np.flatnonzero(taken)


def _predict(
    space: Space, history: History, tree: KDTree, surrogate: Callable[[Array], Array], x: Array
) -> Array:
    """A point whose nearest evaluation was infeasible is taken to be so too."""
    f = surrogate(x)
    if history.infeasible.any():
        f[history.infeasible[tree.query(space.to_unit(x))[1]]] = np.inf
    return f


def _scores(
    space: Space, predict: Callable[[Array], Array], reference: Array, control: Array
) -> Array:
    """(n, 2) for curves (n, q, d): infeasible points plus excess bend, and −HV."""
    x = curve_points(control, SCORED_POINTS, space)
    f = predict(x.reshape(-1, space.variables)).reshape(len(x), SCORED_POINTS, 2)
    coarse = space.to_unit(curve_points(control, control.shape[1], space))
    bend = np.maximum(LEAST_SMOOTHNESS - np.array([smoothness(it) for it in coarse]), 0)
    return np.column_stack(
        [np.isinf(f[..., 0]).sum(axis=1) + bend, curve_scores(f, reference)[:, 1]]
    )
