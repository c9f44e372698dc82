"""UHV-GOMEA (Maree 6.2.2): optimal mixing of whole sets, for their uncrowded hypervolume."""

import numpy as np

from phantomfit_optimizer.algorithm import Algorithm, Space
from phantomfit_optimizer.replay import Search
from phantomfit_optimizer.sets import search
from phantomfit_optimizer.sets.solution_sets import Linkage, SolutionSets, population_sizes


class Options(search.PopulationOptions):
    linkage: Linkage = "Lm"


class UhvGomea(search.SetMethod[Options]):
    """Evolves sets of points, and restarts with a larger population when they converge."""

    def restarts(self, rng: np.random.Generator) -> Search:
        space, options = self.space, self.options
        for size in population_sizes(options, space.variables):
            x, f = yield from search.feasible_start(space, (size, options.set_size), rng)
            sets = SolutionSets(space, x, f, self.reference(f), rng)
            while not sets.converged:
                yield from sets.evolve(options.linkage, self.incumbent)


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    search.require_fit("uhv-gomea", space, options)
    return UhvGomea(space, seed, options)
