"""SAEA/ME (Ruan et al. 2020, section 3): kriging on the variables that matter to an objective."""

from collections.abc import Sequence
from functools import partial

import moocore
import numpy as np
from pydantic import Field

from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import INTEGERS, Algorithm, Array, History, Indices, Space
from phantomfit_optimizer.algorithms._evidence import Evidence, Mask, predictions
from phantomfit_optimizer.algorithms._kriging_method import KrigingMethod, KrigingOptions
from phantomfit_optimizer.operators import variation
from phantomfit_optimizer.operators.survival import best_first
from phantomfit_optimizer.operators.weights import normalized
from phantomfit_optimizer.surrogates.kriging import Kriging

HANDLES = (INTEGERS,)
SIGNIFICANT_CHANGE = 1e-6  # δ, here as a share of the objective's range.
# A model of fewer variables is trusted if it leaves less than this share of the variance.
TRUSTED_ERROR = 1e-3
# The cost of hypervolume contributions grows exponentially with the objectives.
MOST_OBJECTIVES = 5


class Options(KrigingOptions):
    probe: bool = Field(
        True, description="Spend d + 1 evaluations on finding which variables matter."
    )
    population_size: int = Field(50, ge=4, le=500, description="Of the search on the models.")
    generations: int = Field(40, ge=1, le=500, description="Of that search, for each batch.")


def probes(space: Space) -> Array:
    """Make the points of algorithm 3: the initial box's lowest corner, then its d neighbours."""
    raised = np.eye(space.variables + 1, space.variables, -1, dtype=np.bool_)
    return np.where(raised, space.initial_upper, space.initial_lower)


def relevant_variables(space: Space, history: History) -> Mask:
    """Mark the variables (m, d) that change each objective, or whose probe has no result."""
    x, f = history.x[history.evaluated], normalized(history.f[history.evaluated])
    results = np.full((space.variables + 1, space.objectives), np.nan)
    for row, probe in enumerate(probes(space)):
        if (found := (x == probe).all(axis=1)).any():
            results[row] = f[found.argmax()]
    # Line 11 is printed the wrong way round: a variable matters when the change exceeds δ.
    return np.asarray(~(np.abs(results[1:] - results[0]) <= SIGNIFICANT_CHANGE).T)


def reduced_model(x: Array, y: Array, relevant: Mask) -> Kriging:
    """Fit kriging on the `relevant` variables, or on all of them if that predicts better.

    The probes miss a variable whose two ends score alike, so the leave-one-out error decides.
    """
    if relevant.all() or not relevant.any():
        return Kriging(x, y)
    reduced = Kriging(x, y, relevant)
    if reduced.unexplained < TRUSTED_ERROR:
        return reduced
    return min(reduced, Kriging(x, y), key=lambda model: model.unexplained)


def subset_order(mean: Array, deviation: Array) -> Indices:
    """Order the rows by hypervolume contribution, as algorithm 4 does for every k at once.

    A row's place is the k at which it enters the top k of both the mean and the lower bound.
    """
    places = []
    for f in (mean, mean - 2 * deviation):
        gains = moocore.hv_contributions(normalized(f), ref=np.full(f.shape[1], 1.1))
        places.append(np.argsort(np.argsort(-gains, kind="stable")))
    return np.lexsort((np.min(places, axis=0), np.max(places, axis=0)))


def choose(
    options: Options, space: Space, evidence: Evidence, count: int, rng: np.random.Generator
) -> Array:
    """Search models of the relevant variables with NSGA-II, and order the new points found."""
    x, f = evidence.x[evidence.training], evidence.f[evidence.training]
    models = [
        reduced_model(x, y, relevant).believing(evidence.pending)
        for y, relevant in zip(f.T, relevant_variables(space, evidence.history), strict=True)
    ]
    found = _search(evidence, models, options.population_size, options.generations, rng)
    found = found[evidence.is_new(found)]
    return found[subset_order(*predictions(models, found))] if len(found) else found


def _search(
    evidence: Evidence,
    models: Sequence[Kriging],
    size: int,
    generations: int,
    rng: np.random.Generator,
) -> Array:
    """Run NSGA-II on each objective's prediction and its lower confidence bound (equation 9)."""

    def objectives(x: Array) -> Array:
        mean, deviation = predictions(models, x)
        return np.hstack([mean, mean - deviation])

    x = evidence.x[evidence.training[:size]]
    h = objectives(x)
    for _ in range(generations):
        children = np.clip(variation.offspring(x, size, rng, tournament=2), 0, 1)
        children = children[evidence.viable(children)]
        x, h = np.vstack([x, children]), np.vstack([h, objectives(children)])
        survivors = best_first(h)[:size]
        x, h = x[survivors], h[survivors]
    return x


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    space.require_several_objectives("saea-me")
    if space.objectives > MOST_OBJECTIVES:
        raise OptionError(f"saea-me handles at most {MOST_OBJECTIVES} objectives; try k-rvea")
    first = probes(space) if options.probe else None
    return KrigingMethod(space, seed, options, partial(choose, options, space), first)
