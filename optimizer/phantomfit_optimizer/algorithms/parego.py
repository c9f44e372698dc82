"""ParEGO (Knowles and Hughes 2005, section 3): EGO on a randomly weighted sum of objectives."""

from functools import partial

import numpy as np
from pydantic import Field

from phantomfit_optimizer.algorithm import INTEGERS, Algorithm, Array, Space
from phantomfit_optimizer.algorithms._evidence import Evidence
from phantomfit_optimizer.algorithms._kriging_method import KrigingMethod, KrigingOptions
from phantomfit_optimizer.design import latin_hypercube
from phantomfit_optimizer.operators import variation
from phantomfit_optimizer.operators.weights import simplex_lattice
from phantomfit_optimizer.surrogates.kriging import Kriging, log_expected_improvement

HANDLES = (INTEGERS,)
AUGMENTATION = 0.05  # ρ
POPULATION_SIZE = 20
CHILDREN = 60
BEST_PARENTS = 5


class Options(KrigingOptions):
    generations: int = Field(
        20, ge=1, le=500, description="Of the search for the largest expected improvement."
    )


def weight_vectors(objectives: int) -> Array:
    """Build the weight vectors of equation 1: 11 for two objectives, and 15 for three.

    With more objectives, the lattice has at least s = 2 steps.
    """
    most = 11 if objectives == 2 else max(20, min(objectives * (objectives + 1) // 2, 1000))
    return simplex_lattice(objectives, most)


def scalar_cost(f: Array, weights: Array) -> Array:
    """Compute the augmented Tchebycheff function (n,) of `f` (n, m), as in equation 2."""
    return np.asarray((weights * f).max(axis=1) + AUGMENTATION * f @ weights)


def choose(options: Options, evidence: Evidence, count: int, rng: np.random.Generator) -> Array:
    """Choose each point of the batch by one ParEGO step, with its own weight vector.

    Each step's model treats its predictions at the pending and earlier points as results.
    """
    vectors = rng.permutation(weight_vectors(evidence.f.shape[1]))
    chosen = evidence.x[:0]
    for step in range(count):
        cost = scalar_cost(evidence.f, vectors[step % len(vectors)])
        rows = evidence.training_rows(np.argsort(cost, kind="stable"))
        believed = np.vstack([evidence.pending, chosen])
        model = Kriging(evidence.x[rows], cost[rows]).believing(believed)
        best = float(model.mean(believed).min(initial=cost.min()))
        found = _search(evidence, model, best, evidence.x[rows], options.generations, rng)
        new = evidence.is_new(np.vstack([chosen, found]))[len(chosen) :]
        chosen = np.vstack([chosen, found[new][:1]])
    return chosen


def _search(
    evidence: Evidence,
    model: Kriging,
    best: float,
    known: Array,
    generations: int,
    rng: np.random.Generator,
) -> Array:
    """Evolve points for expected improvement (figure 3), and return them best first."""
    # The paper's mutants of the best points move by up to a hundredth of the range.
    mutants = np.repeat(known[:BEST_PARENTS], 4, axis=0)
    mutants = mutants + rng.uniform(-0.01, 0.01, mutants.shape) * rng.random((len(mutants), 1))
    children = np.vstack([mutants, latin_hypercube(CHILDREN, known.shape[1], rng)])
    x, gain = known[:0], np.empty(0)
    for _ in range(generations):
        children = np.clip(children, 0, 1)
        gains = log_expected_improvement(*model.predict(children), best)
        x = np.vstack([x, children])
        gain = np.append(gain, np.where(evidence.viable(children), gains, -np.inf))
        # Copies would soon fill the population.
        survivors = np.unique(-gain, return_index=True)[1][:POPULATION_SIZE]
        x, gain = x[survivors], gain[survivors]
        children = variation.offspring(x, CHILDREN, rng, tournament=2)
    return x[np.isfinite(gain)]


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    return KrigingMethod(space, seed, options, partial(choose, options))
