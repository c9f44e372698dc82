"""MO-GOMEA (Maree 6.4): optimal mixing by domination, with an optional switch to UHV-GOMEA."""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from phantomfit_optimizer.algorithm import Algorithm, Array, Indices, Space
from phantomfit_optimizer.indicators import front_mask
from phantomfit_optimizer.indicators.solution_sets import greedy_subset
from phantomfit_optimizer.mamalgam import clustering
from phantomfit_optimizer.mamalgam.archive import FILL_AFTER_THINNING, Archive
from phantomfit_optimizer.replay import Search
from phantomfit_optimizer.sets import search
from phantomfit_optimizer.sets.mixing import Step, evaluate
from phantomfit_optimizer.sets.mixture import FrontMixture, selection_size
from phantomfit_optimizer.sets.solution_sets import Linkage, SolutionSets, population_sizes

STAGNANT_SHARE = 0.9


class Options(search.PopulationOptions):
    """The population holds `set_size` × `population_size` points, as UHV-GOMEA's does."""

    archive_size: int = Field(1000, ge=10, le=100_000)
    switch_to: Linkage | None = None


class FrontPopulation:
    """Points `x` (n, d) with objectives `f` (n, m), in `clusters` clusters along the front."""

    def __init__(self, space: Space, x: Array, f: Array, clusters: int, archive: Archive) -> None:
        self.x, self.f, self._clusters, self._archive = x, f, clusters, archive
        self.model = FrontMixture(space.lower, space.upper)
        self._stalls = np.zeros(len(x), np.int64)
        archive.add(x, f)

    def generation(self, rng: np.random.Generator) -> Step[None]:
        """Sample a replacement for each point, and keep those that improve it or the archive."""
        model, archive = self.model, self._archive
        model.fit_front(self.x, self.f, self._clusters, rng)
        self._copy_elites(rng)
        rows = self._deal()
        x = model.sample(len(rows), rng)
        f = yield x
        archived = archive.add(x, f)
        kept = archived | _dominates(f, self.f[rows])
        clusters, objectives = len(model.means), f.shape[1]
        for end in range(objectives if clusters > objectives else 0):
            kept[end::clusters] = f[end::clusters, end] < self.f[rows[end::clusters], end]
        self._stalls += 1
        self._replace(rows[kept], x[kept], f[kept])
        model.adapt(x, archived)

    def _copy_elites(self, rng: np.random.Generator) -> None:
        """Replace the longest-stalled dominated points with elites of each cluster."""
        model, archive = self.model, self._archive
        most = max(selection_size(len(self.x)) // len(model.means), 1)
        objective = int(rng.integers(self.f.shape[1]))
        elites = clustering.elites(model.scaled(archive.f), model.centres, most, objective)
        elites = elites[~(archive.f[elites, None] == self.f).all(axis=2).any(axis=1)]
        dominated = np.flatnonzero(~front_mask(self.f))
        rows = dominated[np.argsort(-self._stalls[dominated], kind="stable")][: len(elites)]
        elites = rng.permutation(elites)[: len(rows)]
        self._replace(rows, archive.points(elites), archive.f[elites])

    def _deal(self) -> Indices:
        """Order the rows so that place i gets the remaining row nearest to cluster i mod k."""
        points, centres = self.model.scaled(self.f), self.model.centres
        squares = ((points[:, None] - centres[..., None]) ** 2).sum(axis=0)
        rows = np.empty(len(self.f), np.int64)
        for place in range(len(rows)):
            rows[place] = row = squares[place % len(squares)].argmin()
            squares[:, row] = np.inf
        return rows

    def _replace(self, rows: Indices, x: Array, f: Array) -> None:
        self.x[rows], self.f[rows], self._stalls[rows] = x, f, 0


class MoGomea(search.SetMethod[Options]):
    """Evolves a population along the front, and with `switch_to` continues as UHV-GOMEA."""

    def restarts(self, rng: np.random.Generator) -> Search:
        space, options = self.space, self.options
        archive = Archive(space.variables, space.objectives, options.archive_size)
        for size in population_sizes(options, space.variables):
            x, f = yield from search.feasible_start(space, (size * options.set_size,), rng)
            reference = self.reference(f)
            self.answer = partial(self._best_set, archive, reference)
            population = FrontPopulation(space, x, f, 2 * options.set_size, archive)
            while True:
                yield from population.generation(rng)
                stagnant = front_mask(population.f).mean() >= STAGNANT_SHARE
                crowded = len(archive.f) >= FILL_AFTER_THINNING * options.archive_size
                if options.switch_to and (stagnant or crowded):
                    break
                if population.model.multipliers.max() < 1e-10:
                    break
            if options.switch_to:
                sets = yield from self._sets_from(archive, size, reference, rng)
                while not sets.converged:
                    yield from sets.evolve(options.switch_to, self.incumbent)

    def _best_set(self, archive: Archive, reference: Array) -> Array:
        """Return UHV-GOMEA's best set after the switch, or else a greedy subset of the archive."""
        if len(self.incumbent.x):
            return self.incumbent.x
        rows = greedy_subset(archive.f, self.options.set_size, reference)
        return archive.x[rows[np.argsort(archive.f[rows, 0])]]

    def _sets_from(
        self, archive: Archive, size: int, reference: Array, rng: np.random.Generator
    ) -> Step[SolutionSets]:
        """Build UHV-GOMEA's first population from the archive (section 6.4.1).

        Block i of each set is one of the elites around the i-th greedy choice.
        """
        space, points, elites = self.space, self.options.set_size, archive.x
        x, unit = search.uniform(space, (size, points), rng), space.to_unit(elites)
        each = min(max(2 * len(elites) // points, 1), len(elites))
        for block, leader in enumerate(greedy_subset(archive.f, points, reference)):
            near = np.argsort(np.linalg.norm(unit - unit[leader], axis=1), kind="stable")[:each]
            rows = np.append(leader, rng.permutation(near[1:]))[:size]
            x[: len(rows), block] = elites[rows]
        return SolutionSets(space, x, (yield from evaluate(x)), reference, rng)


def _dominates(a: Array, b: Array) -> NDArray[np.bool_]:
    """Mark the rows of `a` (n, m) that dominate the same row of `b`."""
    return np.asarray((a <= b).all(axis=1) & (a < b).any(axis=1))


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    name = "mo-gomea with switch_to" if options.switch_to else "mo-gomea"
    search.require_fit(name, space, options, two_objectives=bool(options.switch_to))
    return MoGomea(space, seed, options)
