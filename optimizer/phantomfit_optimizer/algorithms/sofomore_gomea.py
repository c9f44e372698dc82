"""Sofomore-GOMEA (Maree 6.3): p populations take turns to improve one point of a single set."""

from functools import partial

import numpy as np

from phantomfit_optimizer.algorithm import Algorithm, Array, Space
from phantomfit_optimizer.indicators.uncrowded import improvement_scores, set_scores
from phantomfit_optimizer.replay import Search
from phantomfit_optimizer.sets import search
from phantomfit_optimizer.sets.mixing import ROUNDING, Population
from phantomfit_optimizer.sets.solution_sets import population_sizes

# Generations without a change before a restart: long enough for the models to narrow.
PATIENCE = 100


class Options(search.PopulationOptions):
    pass


class SofomoreGomea(search.SetMethod[Options]):
    """Improves one set, each point of which has its own population. It restarts on stagnation."""

    def restarts(self, rng: np.random.Generator) -> Search:
        space, options = self.space, self.options
        for size in population_sizes(options, space.variables):
            x, f = yield from search.feasible_start(space, (size, options.set_size), rng)
            reference = self.reference(f)
            set_x, set_f = x[0].copy(), f[0].copy()
            populations = [
                Population(space, x[:, [i]], f[:, [i]], partial(_judge, set_f, i, reference), rng)
                for i in range(options.set_size)
            ]
            score, stagnation = set_scores(set_f[None], reference)[0], 0
            while stagnation < PATIENCE + space.variables:
                for i in rng.permutation(options.set_size):
                    population = populations[i]
                    # The other points have moved since its last turn.
                    population.scores = population.judge(population.f)
                    yield from population.generation([(0,)])
                    best = population.order[0]
                    set_x[i], set_f[i] = population.genes[best, 0], population.f[best, 0]
                previous, score = score, set_scores(set_f[None], reference)[0]
                self.incumbent.offer(set_x, set_f, score)
                stagnation = stagnation + 1 if np.allclose(score, previous, ROUNDING, 0) else 0


def _judge(set_f: Array, index: int, reference: Array, f: Array) -> Array:
    """Score candidates (n, 1, 2) for the place `index` in the set, by what they add to the rest."""
    others = np.delete(set_f, index, axis=0)
    return improvement_scores(np.ascontiguousarray(f[:, 0]), others, reference)


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    search.require_fit("sofomore-gomea", space, options)
    return SofomoreGomea(space, seed, options)
