"""K-RVEA (Chugh et al. 2018): RVEA on kriging models, sampling for convergence or for spread."""

from functools import partial

import numpy as np

from phantomfit_optimizer.algorithm import INTEGERS, Algorithm, Array, Space
from phantomfit_optimizer.algorithms import _rvea
from phantomfit_optimizer.algorithms._evidence import Evidence, predictions
from phantomfit_optimizer.algorithms._kriging_method import KrigingMethod
from phantomfit_optimizer.operators.weights import across_clusters

HANDLES = (INTEGERS,)
# δ: spread is wanted once the search has emptied more than this share of the fixed vectors.
EMPTIED_SHARE = 0.05


class Options(_rvea.RveaOptions):
    pass


def choose(options: Options, evidence: Evidence, count: int, rng: np.random.Generator) -> Array:
    """Order RVEA's points so that the best of each cluster of reference vectors comes first.

    The best has the least angle-penalized distance or, when spread is wanted, the most uncertain
    prediction.
    """
    models = evidence.models()
    x, f, vectors = _rvea.search(evidence, models, options, rng, adapt=True)
    nearest, cost = vectors.penalized_distances(f, progress=1)
    fixed = _rvea.ReferenceVectors(options.population_size, np.ones(len(models)))
    emptied = fixed.empty(f) - fixed.empty(evidence.f[evidence.training])
    if emptied > EMPTIED_SHARE * len(fixed.directions):
        cost = -np.square(predictions(models, x)[1]).mean(axis=1)
    new = evidence.is_new(x)
    # Clustered as they were before the stretch, which would crowd them along the widest objective.
    return x[new][across_clusters(fixed.directions[nearest[new]], cost[new], count, rng)]


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    space.require_several_objectives("k-rvea")
    return KrigingMethod(space, seed, options, partial(choose, options))
