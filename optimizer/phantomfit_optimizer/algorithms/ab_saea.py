"""AB-SAEA (Wang et al. 2020): RVEA on kriging models, sampling by a rule that shifts in time."""

from functools import partial

import numpy as np

from phantomfit_optimizer.algorithm import INTEGERS, Algorithm, Array, Space
from phantomfit_optimizer.algorithms import _rvea
from phantomfit_optimizer.algorithms._evidence import Evidence, predictions
from phantomfit_optimizer.algorithms._kriging_method import KrigingMethod
from phantomfit_optimizer.operators.weights import normalized, places_in_groups

HANDLES = (INTEGERS,)


class Options(_rvea.RveaOptions):
    pass


def acquisition(mean: Array, deviation: Array, progress: float) -> Array:
    """Compute scores (n, m) to minimize, which shift from the means to the variances over time."""
    caution = (1 - np.cos(np.pi * progress)) / 2
    variance = np.square(deviation / deviation.max(axis=0))
    return np.asarray((1 - caution) * normalized(mean) + caution * variance)


def choose(
    options: Options, budget: int, evidence: Evidence, count: int, rng: np.random.Generator
) -> Array:
    """Order RVEA's points so that each reference vector's best comes first, in random order.

    Until half the budget is spent, the best is chosen by angle alone. After that it is chosen by
    the angle-penalized distance.
    """
    models = evidence.models()
    x, _, _ = _rvea.search(evidence, models, options, rng, adapt=False)
    x = x[evidence.is_new(x)]
    if not len(x):
        return x
    progress = min(len(evidence.history) / budget, 1)
    scores = acquisition(*predictions(models, x), progress)
    vectors = _rvea.ReferenceVectors(options.population_size, np.ones(len(models)))
    nearest, cost = (
        vectors.assign(scores) if progress <= 0.5 else vectors.penalized_distances(scores, progress)
    )
    return x[np.lexsort((rng.random(len(x)), places_in_groups(nearest, cost)))]


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    space.require_several_objectives("ab-saea")
    return KrigingMethod(space, seed, options, partial(choose, options, budget))
