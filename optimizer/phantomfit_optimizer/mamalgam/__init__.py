"""MAMaLGaM (Bosman 2010; Hoogenboom 2022, 2.3.4): a mixture of Gaussians along the front.

`Mamalgam(space, settings, rng).search()` is a generator as `replay` describes it.
"""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from phantomfit_optimizer.algorithm import Array, Indices, Space
from phantomfit_optimizer.mamalgam import clustering, gaussians
from phantomfit_optimizer.mamalgam.archive import Archive
from phantomfit_optimizer.mamalgam.dominance import deep_ranks, ranks
from phantomfit_optimizer.replay import Search

SELECTED_SHARE = 0.35  # τ


@dataclass(frozen=True)
class Settings:
    """The settings of MAMaLGaM and of its interleaved multi-start scheme.

    Each further population is twice as large as the one before, and runs one generation for every
    `subgenerations` of that one. The number of new points in a generation is rounded up to a
    multiple of `multiple`, to fill batches.
    """

    population_size: int
    clusters: int
    full_covariance: bool = True
    archive_size: int = 1000
    populations: int = 1
    subgenerations: int = 4
    multiple: int = 1


def guideline_size(variables: int, clusters: int, *, full_covariance: bool) -> int:
    """Return the recommended population size (Hoogenboom 2022, equations 4.1 and 4.2)."""
    single = 17 + 3 * variables**1.5 if full_covariance else 10 * variables**0.5
    return int(0.5 * clusters * single)


class Mamalgam:
    """One run of MAMaLGaM, whose result is kept in `archive`.

    The points `start` (k, d) join the first generation of each population.
    """

    def __init__(
        self, space: Space, settings: Settings, rng: np.random.Generator, start: Array | None = None
    ) -> None:
        self.archive = Archive(space.variables, space.objectives, settings.archive_size)
        self._settings = settings
        self._populations = [
            Population(space, settings, rng, self.archive, level, start)
            for level in range(settings.populations)
        ]

    def search(self) -> Search:
        """Run the interleaved multi-start scheme, until every population has finished."""
        running = list(self._populations)
        turn = 0
        while running:
            turn += 1
            for level, population in enumerate(running):
                if turn % self._settings.subgenerations**level == 0:
                    yield from population.generation()
                    for smaller in running[:level]:
                        smaller.finished |= smaller.outperformed_by(population)
            running = [population for population in running if not population.finished]


class Population:
    """One population of the multi-start scheme. Its size doubles with each `level`."""

    def __init__(
        self,
        space: Space,
        settings: Settings,
        rng: np.random.Generator,
        archive: Archive,
        level: int = 0,
        start: Array | None = None,
    ) -> None:
        self._space, self._rng, self._archive = space, rng, archive
        self._full, self._multiple = settings.full_covariance, settings.multiple
        self._size = max(settings.population_size << level, 6)
        self._selected = int(SELECTED_SHARE * self._size)
        self._clusters = min(settings.clusters + level, self._selected)
        self._start = np.empty((0, space.variables)) if start is None else start
        self.x, self.f = np.empty((0, space.variables)), np.empty((0, space.objectives))
        self._multipliers = np.ones(self._clusters)
        self._previous: tuple[Array, Array] | None = None  # Cluster means, of x and of f.
        self._stagnation = 0
        self._depth = 0
        self.finished = False

    def outperformed_by(self, other: "Population") -> bool:
        """Tell whether this one has stalled, and the other matches or beats each of its points."""
        if not self._stagnation:
            return False
        return bool(ranks(np.concatenate([other.f, self.f]), 1)[len(other.f) :].all())

    def generation(self) -> Generator[Array, Array, None]:
        """Run one generation, yielding its new points once and receiving their objectives."""
        space, rng, archive = self._space, self._rng, self._archive
        if not len(self.x) or not len(archive.f):
            size = self._whole(max(self._size, len(self._start) + self._size // 2))
            unit = rng.random((size - len(self._start), space.variables))
            self.x = np.vstack([self._start, space.from_unit(unit)])
            self.f = np.ascontiguousarray((yield self.x), dtype=np.float64)
            archive.add(self.x, self.f)
            return

        objective = int(rng.integers(space.objectives))
        selection = self._select(objective)
        points = clustering.columns(self.f, selection, self.f, selection)
        size = min(max(2 * self._selected // self._clusters, 2), self._selected)
        members, centres = clustering.clusters(points, self._clusters, size, objective)
        members = selection[members]
        means, factors, dense = gaussians.estimate(self.x, members, self._full)
        shifts = self._register(means, centres, selection, members)

        archived = clustering.columns(archive.f, np.arange(len(archive.f)), self.f, selection)
        elites = clustering.elites(archived, centres, self._selected // self._clusters, objective)
        elite_x, elite_f = archive.points(elites), archive.f.take(elites, axis=0)

        normal = rng.standard_normal((self._whole(self._size - len(elites)), space.variables))
        x = gaussians.sample(
            normal,
            means,
            factors,
            dense,
            self._multipliers,
            shifts,
            SELECTED_SHARE / 2,
            space.lower,
            space.upper,
        )
        f = yield x
        improved = archive.add(x, f)
        self._adapt(gaussians.deviation_ratios(x, improved, means, factors, self._multipliers))
        self.x, self.f = np.concatenate([elite_x, x]), np.concatenate([elite_f, f])

    def _whole(self, count: int) -> int:
        """Round a count of points up to the settings' `multiple`."""
        return count + -count % self._multiple

    def _select(self, objective: int) -> Indices:
        """Select the best share of the population by non-domination rank."""
        # Peeling one rank at a time is the faster way only while a few ranks fill the selection.
        deep = self._depth > 3 and self._space.objectives <= 3 and np.isfinite(self.f).all()
        rank = deep_ranks(self.f) if deep else ranks(self.f, self._selected)
        selection = clustering.select(self.f, rank, self._selected, objective)
        self._depth = int(rank[selection[-1]])
        return selection

    def _register(
        self, means: Array, centres: NDArray[np.float32], selection: Indices, members: Indices
    ) -> Array:
        """Match each cluster to the last generation's nearest, and return the means' shifts."""
        old_x, old_f = self._previous or (means, self.f[:0])
        mean_f, match = clustering.succession(self.f, selection, members, centres, old_f)
        self._previous = means, mean_f
        if not len(old_f):
            return np.zeros_like(means)
        self._multipliers = self._multipliers[match]
        return means - old_x.take(match, axis=0)

    def _adapt(self, ratios: Array) -> None:
        """Scale the clusters' variances, and finish once they have collapsed."""
        patience = 25 + self._space.variables
        self._stagnation = gaussians.scale_variances(
            self._multipliers, ratios, self._stagnation, patience
        )
        self.finished = self._stagnation > patience and bool(self._multipliers.max() < 1e-10)
