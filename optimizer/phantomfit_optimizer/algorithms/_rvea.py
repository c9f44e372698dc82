"""RVEA (Cheng, Jin, Olhofer and Sendhoff 2016), the inner search of K-RVEA and AB-SAEA."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from phantomfit_optimizer.algorithm import Array, Indices
from phantomfit_optimizer.algorithms._evidence import Evidence, means
from phantomfit_optimizer.algorithms._kriging_method import KrigingOptions
from phantomfit_optimizer.operators import variation
from phantomfit_optimizer.operators.weights import places_in_groups, simplex_lattice
from phantomfit_optimizer.surrogates.kriging import Kriging

PENALTY_RATE = 2  # α: the angle's penalty grows with this power of the progress.
ADAPTATION_SHARE = 0.1  # fᵣ: the vectors adapt after each such share of the generations.


class RveaOptions(KrigingOptions):
    """The options of a kriging method that searches its models with RVEA."""

    population_size: int = Field(
        100, ge=4, le=1000, description="The most reference vectors of the search on the models."
    )
    generations: int = Field(20, ge=1, le=500, description="Of that search, for each batch.")


class ReferenceVectors:
    """An even lattice of unit `directions` (k, m), stretched to objectives of the given spans."""

    def __init__(self, most: int, spans: Array) -> None:
        # A span of zero would fold the vectors onto each other.
        spans = np.maximum(spans, max(1e-3 * spans.max(), 1e-100))
        self.directions = _unit(simplex_lattice(len(spans), most) * spans)
        cosines = self.directions @ self.directions.T
        np.fill_diagonal(cosines, 0)
        self._gaps = np.maximum(_angle(cosines.max(axis=1)), 1e-9)  # γ

    def assign(self, f: Array) -> tuple[Indices, Array]:
        """Find the nearest vector to each row of `f` (n, m), and the angle to it.

        The angle is in units of γ, the angle between that vector and its nearest neighbour.
        """
        cosines = _unit(f - f.min(axis=0)) @ self.directions.T
        nearest = cosines.argmax(axis=1)
        return nearest, _angle(cosines.max(axis=1)) / self._gaps[nearest]

    def penalized_distances(self, f: Array, progress: float) -> tuple[Indices, Array]:
        """Find each row's nearest vector and its angle-penalized distance.

        `progress` runs from 0 to 1 over the search, and raises the penalty.
        """
        nearest, angles = self.assign(f)
        penalty = f.shape[1] * progress**PENALTY_RATE * angles
        return nearest, (1 + penalty) * np.linalg.norm(f - f.min(axis=0), axis=1)

    def empty(self, f: Array) -> int:
        """Count the vectors to which no row of `f` is assigned."""
        return len(self.directions) - len(np.unique(self.assign(f)[0]))


def search(
    evidence: Evidence,
    models: Sequence[Kriging],
    options: RveaOptions,
    rng: np.random.Generator,
    *,
    adapt: bool,
) -> tuple[Array, Array, ReferenceVectors]:
    """Evolve the training points on the models. Returns the last x, predicted f and vectors.

    The vectors fit the training points' spans; with `adapt` they follow the population's.
    """
    x = evidence.x[evidence.training]
    f = means(models, x)
    vectors = ReferenceVectors(options.population_size, np.ptp(f, axis=0))
    period = int(np.ceil(ADAPTATION_SHARE * options.generations))
    for generation in range(1, options.generations + 1):
        children = np.clip(variation.offspring(x, options.population_size, rng), 0, 1)
        children = children[evidence.viable(children)]
        x, f = np.vstack([x, children]), np.vstack([f, means(models, children)])
        places = places_in_groups(*vectors.penalized_distances(f, generation / options.generations))
        x, f = x[places == 0], f[places == 0]
        if adapt and generation % period == 0:
            vectors = ReferenceVectors(options.population_size, np.ptp(f, axis=0))
    return x, f, vectors


def _unit(rows: Array) -> Array:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300))


def _angle(cosines: Array) -> Array:
    return np.asarray(np.arccos(np.minimum(cosines, 1)))
