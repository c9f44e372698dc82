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

from phantomfit_optimizer.algorithm import Array, History, Indices, Space
from phantomfit_optimizer.design import unseen
from phantomfit_optimizer.indicators import front_mask, hypervolume
from phantomfit_optimizer.indicators.solution_sets import smoothness
from phantomfit_optimizer.indicators.uncrowded import curve_scores
from phantomfit_optimizer.sets.bezier import curve_points
from phantomfit_optimizer.sets.mixing import Population
from phantomfit_optimizer.sets.search import rows_of
from phantomfit_optimizer.surrogates.objective_models import fit_surrogate

POPULATION, GENERATIONS, SCORED_POINTS = 40, 30, 9
# The least smoothness of as many evenly spread points as there are control points. It limits the
# curve's total bend.
LEAST_SMOOTHNESS = 0.96
# The share of its predicted worth that a rehearsal may miss.
SHORTFALL = 1e-3
MIDDLE_WEIGHT = 0.05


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
        """Return the next points to evaluate, at most `room`, or none when it has finished."""
        first = np.union1d(np.arange(0, self.points, 2), [self.points - 1])
        worth = _worth(history.f, np.array(self.reference_point))
        if self.curves and self.chosen is None:
            found = worth(
                np.array([values_at(history, np.array(it.x)[first]) for it in self.curves])
            )
            hoped = worth(np.array(self.curves[-1].predicted)[None, first])[0]
            if room < self.points or found[-1] >= (1 - SHORTFALL) * hoped:
                self.chosen = int(found.argmax())
        if self.chosen is None:
            surrogate = fit_surrogate(space, history)
            control = _fit_curve(space, history, surrogate, worth, self.control_points, rng)
            x = curve_points(control, self.points, space)
            predicted = surrogate(x).tolist()
            self.curves.append(Curve(control=control.tolist(), x=x.tolist(), predicted=predicted))
            if len(rehearsal := unseen(x[first], history.x)):
                return rehearsal[:room]
            self.chosen = len(self.curves) - 1
        return unseen(np.array(self.curves[self.chosen].x), history.x)[:room]


def _worth(f: Array, reference: Array) -> Callable[[Array], Array]:
    """Make a function that scores curves (n, p, 2) by their share (n,) of the hypervolume of `f`.

    A distant reference point values only a front's two ends, but users choose from its middle. So
    the share under a reference point near the middle counts a little too.
    """
    front = f[front_mask(f)]
    most = np.quantile(front, 0.75, axis=0)
    near = np.minimum(most + (most - front.min(axis=0)) / 2, reference)
    terms = [
        (weight / volume, point)
        for weight, point in ((1, reference), (MIDDLE_WEIGHT, near))
        if (volume := hypervolume(front, point))
    ]
    return lambda curves: (
        -sum(
            (factor * curve_scores(curves, point)[:, 1] for factor, point in terms),
            np.zeros(len(curves)),
        )
    )


def values_at(history: History, x: Array) -> Array:
    """Look up the objectives (k, m) of points (k, d), with +inf for those that have none."""
    rows = rows_of(x, history.x)
    return np.where(((rows >= 0) & history.evaluated[rows])[:, None], history.f[rows], np.inf)


def _fit_curve(
    space: Space,
    history: History,
    surrogate: Callable[[Array], Array],
    worth: Callable[[Array], Array],
    control_points: int,
    rng: np.random.Generator,
) -> Array:
    """Find the control points (q, d) of the curve with the most predicted worth.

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
    judge = partial(_scores, space, predict, worth)
    curves = Population(trusted, control, control.copy(), judge, rng)
    for _ in range(GENERATIONS):
        generation = curves.generation([(block,) for block in range(control_points)])
        with suppress(StopIteration):
            asked = next(generation)
            while True:
                asked = generation.send(asked)
    return np.asarray(curves.genes[curves.order[0]])


def _best_rows(f: Array, least: int) -> Indices:
    """Take whole non-domination ranks, from the front on, until there are `least` rows."""
    taken = np.zeros(len(f), dtype=np.bool_)
    while taken.sum() < min(least, len(f)):
        taken[np.flatnonzero(~taken)[front_mask(f[~taken])]] = True
    return np.flatnonzero(taken)


def _predict(
    space: Space, history: History, tree: KDTree, surrogate: Callable[[Array], Array], x: Array
) -> Array:
    """Predict the objectives at `x`, or +inf where the nearest known point was infeasible."""
    f = surrogate(x)
    if history.infeasible.any():
        f[history.infeasible[tree.query(space.to_unit(x))[1]]] = np.inf
    return f


def _scores(
    space: Space, predict: Callable[[Array], Array], worth: Callable[[Array], Array], control: Array
) -> Array:
    """Score curves (n, q, d) as pairs (n, 2): infeasible points plus excess bend, and −worth."""
    x = curve_points(control, SCORED_POINTS, space)
    f = predict(x.reshape(-1, space.variables)).reshape(len(x), SCORED_POINTS, 2)
    coarse = space.to_unit(curve_points(control, control.shape[1], space))
    bend = np.maximum(LEAST_SMOOTHNESS - np.array([smoothness(it) for it in coarse]), 0)
    return np.column_stack([np.isinf(f[..., 0]).sum(axis=1) + bend, -worth(f)])
