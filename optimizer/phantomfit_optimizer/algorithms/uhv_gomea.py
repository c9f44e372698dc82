"""UHV-GOMEA (Maree 6.2.2): optimal mixing of whole sets, for their uncrowded hypervolume."""

import numpy as np

from phantomfit_optimizer.algorithm import Algorithm, Space
from phantomfit_optimizer.replay import Search
from phantomfit_optimizer.sets.search import (
    Incumbent,
    Method,
    PopulationOptions,
    feasible_start,
    reference_point,
    require_fit,
)
from phantomfit_optimizer.sets.solution_sets import Linkage, SolutionSets, population_sizes


class Options(PopulationOptions):
    linkage: Linkage = "Lm"


class UhvGomea(Method[Options]):
    def search(self, rng: np.random.Generator) -> Search:
        space, options, reference = self.space, self.options, None
        self.answer = incumbent = Incumbent(space)
        for size in population_sizes(options, space.variables):
            x, f = yield from feasible_start(space, (size, options.set_size), rng)
            if reference is None:
                reference = reference_point(options.reference_point, f)
            sets = SolutionSets(space, x, f, reference, rng)
            while not sets.converged:
                yield from sets.evolve(options.linkage, incumbent)


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    require_fit("uhv-gomea", space, options)
    return UhvGomea(space, seed, options)
