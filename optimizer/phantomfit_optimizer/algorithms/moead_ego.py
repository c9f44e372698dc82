"""MOEA/D-EGO (Zhang, Liu, Tsang and Virginas 2010): expected improvement on many subproblems."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from pydantic import Field
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from phantomfit_optimizer.algorithm import INTEGERS, Algorithm, Array, Indices, Space
from phantomfit_optimizer.algorithms._evidence import Evidence, means, predictions
from phantomfit_optimizer.algorithms._kriging_method import KrigingMethod, KrigingOptions
from phantomfit_optimizer.design import latin_hypercube
from phantomfit_optimizer.operators import variation
from phantomfit_optimizer.operators.weights import across_clusters, simplex_lattice
from phantomfit_optimizer.surrogates.kriging import Kriging, log_expected_improvement

HANDLES = (INTEGERS,)
NEIGHBOURS = 20  # T
LOCAL_MATING = 0.9  # δ
REPLACEMENTS = 2  # nᵣ: besides its own child, a subproblem is offered those of so many neighbours.
# With a weight of zero, a subproblem would not care how bad that objective is.
LEAST_WEIGHT = 1e-3


class Options(KrigingOptions):
    population_size: int = Field(
        100, ge=4, le=1000, description="The most subproblems of the search on the models."
    )
    generations: int = Field(40, ge=1, le=500, description="Of that search, for each batch.")


def normal_maximum(mean: Array, deviation: Array) -> tuple[Array, Array]:
    """Approximate the mean and deviation of the maximum of independent normals (Clark 1961).

    The maximum is taken over the last axis.
    """
    top, variance = mean[..., 0], deviation[..., 0] ** 2
    for j in range(1, mean.shape[-1]):
        lead, other = top - mean[..., j], deviation[..., j] ** 2
        spread = np.sqrt(variance + other)
        wins, loses = ndtr(lead / spread), ndtr(-lead / spread)
        bonus = spread * np.exp(-((lead / spread) ** 2) / 2) / np.sqrt(2 * np.pi)
        top = top - lead * loses + bonus
        # The second moment less the squared mean, with the large terms cancelled beforehand.
        cross = lead**2 * wins * loses + lead * bonus * (loses - wins) - bonus**2
        variance = np.maximum(variance * wins + other * loses + cross, 1e-30)
    return top, np.sqrt(variance)


class Subproblems:
    """The Tchebycheff subproblems, one for each row of `weights` (k, m), and their best values."""

    def __init__(self, evidence: Evidence, models: Sequence[Kriging], most: int) -> None:
        self._evidence, self._models = evidence, models
        self.weights = np.maximum(simplex_lattice(len(models), most), LEAST_WEIGHT)
        f = np.vstack([evidence.f[evidence.training], means(models, evidence.pending)])
        # The ideal point is unknown. Taking the best values so far would rule out beating them.
        self._ideal = f.min(axis=0) - 0.1 * np.median(f - f.min(axis=0), axis=0)
        self._best = (self.weights[:, None] * (f - self._ideal)).max(axis=2).min(axis=1)

    def gains(self, x: Array, offered: Indices) -> Array:
        """Compute the log expected improvement (k, j) of subproblem i at `x[offered[i, j]]`."""
        mean, deviation = predictions(self._models, x)
        weights = self.weights[:, None]
        aggregate = normal_maximum(
            weights * (mean[offered] - self._ideal), weights * deviation[offered]
        )
        gains = log_expected_improvement(*aggregate, self._best[:, None])
        return np.where(self._evidence.viable(x)[offered], gains, -np.inf)


def choose(options: Options, evidence: Evidence, count: int, rng: np.random.Generator) -> Array:
    """Maximize every subproblem's expected improvement with MOEA/D-DE, and order the points.

    The best point of each cluster of weight vectors comes first.
    """
    problems = Subproblems(evidence, evidence.models(), options.population_size)
    size, own = len(problems.weights), np.arange(len(problems.weights))
    near = cdist(problems.weights, problems.weights).argsort(axis=1, kind="stable")[:, :NEIGHBOURS]

    def neighbours(draws: int) -> Indices:
        return np.asarray(near[own[:, None], rng.integers(near.shape[1], size=(size, draws))])

    x, gain = np.zeros((size, evidence.x.shape[1])), np.full(size, -np.inf)
    for generation in range(options.generations + 1):
        if generation == 0:
            bred = variation.offspring(evidence.x[evidence.training], size, rng, tournament=4)
            children = np.vstack([bred, latin_hypercube(*x.shape, rng)])
            offered = rng.integers(len(children), size=(size, NEIGHBOURS))
        else:
            local = rng.random((size, 1)) < LOCAL_MATING
            first, second = np.where(local, neighbours(2), rng.integers(size, size=(size, 2))).T
            children = variation.mutate(variation.differential(x, x[first], x[second]), rng)
            offered = np.column_stack([own, neighbours(REPLACEMENTS)])
        children = np.clip(children, 0, 1)
        gains = problems.gains(children, offered)
        better = gains.max(axis=1) >= gain
        x[better] = children[offered[own, gains.argmax(axis=1)]][better]
        gain = np.maximum(gain, gains.max(axis=1))

    # Subproblems may share a point, which then belongs to the one that gains most from it.
    rows = np.argsort(-gain, kind="stable")
    rows = rows[evidence.is_new(x[rows]) & np.isfinite(gain[rows])]
    order = across_clusters(problems.weights[rows], -gain[rows], count, rng)
    return np.asarray(x[rows[order]])


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    space.require_several_objectives("moead-ego")
    return KrigingMethod(space, seed, options, partial(choose, options))
