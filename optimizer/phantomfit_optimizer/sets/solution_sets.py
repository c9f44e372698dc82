"""UHV-GOMEA's population (Maree 6.2.2): each individual is a set of p points."""

from collections.abc import Iterator
from functools import partial
from itertools import count
from typing import Literal

import numpy as np
from scipy.cluster.hierarchy import linkage as agglomerate

from phantomfit_common.compiled import compiled
from phantomfit_optimizer.algorithm import Array, Indices, Space
from phantomfit_optimizer.indicators.uncrowded import set_scores
from phantomfit_optimizer.sets.mixing import Population, Step, Subset, guideline_size
from phantomfit_optimizer.sets.mixture import selection_size
from phantomfit_optimizer.sets.search import Incumbent, PopulationOptions

Linkage = Literal["Lm", "Lt"]


def population_sizes(options: PopulationOptions, variables: int) -> Iterator[int]:
    """Generate the population size of each run. It doubles at each of the first four restarts."""
    first = options.population_size or guideline_size(variables)
    return (first << min(restart, 4) for restart in count())


class SolutionSets(Population):
    """A population of sets of points, each scored by its uncrowded hypervolume."""

    def __init__(
        self, space: Space, x: Array, f: Array, reference: Array, rng: np.random.Generator
    ) -> None:
        super().__init__(space, x, f, partial(set_scores, reference=reference), rng)
        self.reference = reference

    def evolve(self, linkage: Linkage, incumbent: Incumbent) -> Step[None]:
        """Run one generation, and offer the best set to the incumbent.

        With the linkage "Lm", each point is mixed by itself. "Lt" also mixes clusters of points
        that are neighbours on the front.
        """
        self.report(incumbent)
        means = self._align()
        subsets: list[Subset] = [(block,) for block in range(len(means))]
        if linkage == "Lt" and len(means) > 1:
            for first, second in agglomerate(means, "average")[:, :2].astype(int):
                subsets.append(tuple(sorted(subsets[first] + subsets[second])))
        # Larger subsets have more variables than the selection can estimate a covariance for.
        most = max((selection_size(len(self.f)) - 1) // self.space.variables, 1)
        yield from self.generation([it for it in subsets if len(it) <= most])
        self.report(incumbent)

    def report(self, incumbent: Incumbent) -> None:
        """Offer the best set to the incumbent."""
        best = self.order[0]
        incumbent.offer(self.genes[best], self.f[best], self.scores[best])

    def _align(self) -> Array:
        """Permute each set so that block i holds the same part of the front in all of them.

        Returns the blocks' mean objectives (p, 2), of equation 6.4.
        """
        feasible = np.isfinite(self.f)
        f = np.where(feasible, self.f, self.f[feasible].max(initial=0))
        f /= max(np.abs(f).max(), 1e-300)
        means: Array = f.mean(axis=0)
        rows, order = np.arange(len(f))[:, None], _match(f, means)
        self.genes, self.f = self.genes[rows, order], self.f[rows, order]
        return means


@compiled
def _match(f: Array, means: Array) -> Indices:
    """Assign each set's points (n, p, 2) to the means (p, 2), the nearest pair first."""
    size = len(means)
    order = np.full((len(f), size), -1)
    for n in range(len(f)):
        placed = np.zeros(size, np.bool_)
        for _ in range(size):
            least, point, place = np.inf, 0, 0
            for i in range(size):
                for j in range(0 if placed[i] else size):
                    square = (f[n, i, 0] - means[j, 0]) ** 2 + (f[n, i, 1] - means[j, 1]) ** 2
                    if order[n, j] < 0 and square < least:
                        least, point, place = square, i, j
            order[n, place], placed[point] = point, True
    return order
