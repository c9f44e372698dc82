"""MO-HillVallEA (Maree, chapter 5) looks for every Pareto set, with one MAMaLGaM for each niche."""

from copy import copy
from dataclasses import dataclass
from functools import partial

import numpy as np
from pydantic import Field

from phantomfit_optimizer.algorithm import Algorithm, Array, Indices, Space
from phantomfit_optimizer.indicators import front_mask
from phantomfit_optimizer.indicators.solution_sets import scattered_subset
from phantomfit_optimizer.mamalgam import clustering, guideline_size
from phantomfit_optimizer.mamalgam.dominance import ranks
from phantomfit_optimizer.options import AlgorithmOptions
from phantomfit_optimizer.replay import Search
from phantomfit_optimizer.sets import hill_valley
from phantomfit_optimizer.sets.mixing import Step
from phantomfit_optimizer.sets.mixture import FrontMixture, selection_size
from phantomfit_optimizer.sets.search import Method, feasible_start, require_room

LARGEST_DEFAULT_POPULATION = 2000
LEAST_OFFSPRING = 4

Group = tuple[Indices, Indices]  # The rows of a niche, and those on its own front.


class Options(AlgorithmOptions):
    set_size: int = Field(100, ge=1, le=100_000)
    population_size: int | None = Field(None, ge=10, le=20_000)
    clusters: int = Field(20, ge=1, le=1000)
    archive_size: int = Field(1000, ge=10, le=20_000)
    full_covariance: bool = True


@dataclass
class Niche:
    """One niche's population (`x`, `f`), its elitist archive and its sampling model."""

    x: Array
    f: Array
    elite_x: Array
    elite_f: Array
    model: FrontMixture


class MoHillVallEa(Method[Options]):
    """Clusters each generation into niches by the hill-valley test, and samples each niche."""

    def search(self, rng: np.random.Generator) -> Search:
        space, options = self.space, self.options
        usual = guideline_size(
            space.variables, options.clusters, full_covariance=options.full_covariance
        )
        size = options.population_size or min(max(usual, 10), LARGEST_DEFAULT_POPULATION)
        width = space.initial_upper - space.initial_lower
        niches: list[Niche] = []
        self.answer = partial(self._approximation_set, niches)
        x, f = yield from feasible_start(space, (size,), rng)
        while True:
            niches[:] = yield from self._regroup(x, f, niches, size)
            each, members = (
                max(size // len(niches), LEAST_OFFSPRING),
                sum(len(it.x) for it in niches),
            )
            samples = []
            for niche in niches:
                clusters = max(options.clusters * len(niche.x) // members, 1)
                niche.model.fit_front(niche.x, niche.f, min(clusters, each), rng)
                niche.model.widen(0.01 * size ** (-1 / space.variables) * width)
                samples.append(niche.model.sample(each, rng))
            x = np.vstack(samples)
            f = yield x
            for niche, sample, values in zip(
                niches, samples, np.split(f, len(niches)), strict=True
            ):
                improved = front_mask(np.vstack([niche.elite_f, values]))[len(niche.elite_f) :]
                niche.model.adapt(sample, improved)

    def _regroup(self, x: Array, f: Array, old: list[Niche], size: int) -> Step[list[Niche]]:
        """Cluster the offspring and elites into niches.

        Each inherits the nearest old one's model.
        """
        space, feasible = self.space, np.isfinite(f[:, 0])
        known = np.repeat(np.arange(len(old)), [len(it.elite_x) for it in old]).astype(np.int64)
        elites = len(known)
        x = np.vstack([*(it.elite_x for it in old), x[feasible]])
        f = np.vstack([*(it.elite_f for it in old), f[feasible]])
        known = np.append(known, np.full(len(x) - elites, -1))
        x, f, labels, valleys = yield from _cluster(space, x, f, known)

        members = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
        groups = [(rows, rows[front_mask(f[rows])]) for rows in members]
        groups = _without_slopes(groups, f, valleys)
        if len(groups) > (most := max(size // LEAST_OFFSPRING, 1)):
            # A rugged function has more niches than the population can serve: keep the best.
            rank = ranks(f, len(f))
            groups = sorted(groups, key=lambda it: rank[it[1]].min())[:most]
        room = _fair_share([len(front) for _, front in groups], self.options.archive_size)
        centres = np.array([space.to_unit(it.x).mean(axis=0) for it in old])
        niches = []
        for rows, front in groups:
            front = front[_scattered(f[front], room)]
            fresh = rows[rows >= elites]
            kept = front[front < elites]
            kept = kept[_scattered(f[kept], selection_size(max(len(fresh), size // len(groups))))]
            rows = np.concatenate([kept, fresh])
            if old:
                offsets = centres - space.to_unit(x[rows]).mean(axis=0)
                model = copy(old[int(np.linalg.norm(offsets, axis=1).argmin())].model)
            else:
                full = self.options.full_covariance
                model = FrontMixture(space.lower, space.upper, full_covariance=full)
            niches.append(Niche(x[rows], f[rows], x[front], f[front], model))
        return niches

    def _approximation_set(self, niches: list[Niche]) -> Array:
        """Pick a scattered subset of the archives that reach the common front (section 5.3.2)."""
        if not niches:
            return np.empty((0, self.space.variables))
        x, f = np.vstack([it.elite_x for it in niches]), np.vstack([it.elite_f for it in niches])
        owner = np.repeat(np.arange(len(niches)), [len(it.elite_x) for it in niches])
        rows = np.flatnonzero(np.isin(owner, owner[front_mask(f)]))
        rows = rows[scattered_subset(self.space.to_unit(x[rows]), self.options.set_size)]
        return x[rows[np.lexsort((f[rows, 0], owner[rows]))]]


def _cluster(
    space: Space, x: Array, f: Array, known: Indices
) -> Step[tuple[Array, Array, Indices, Indices]]:
    """Group the points that share a valley in every objective into niches (algorithm 5.2).

    Returns the points with the probes added, the niche of each, and the niches' valleys (k, m).
    """
    sides = np.maximum(np.ptp(space.to_unit(x), axis=0), 1e-12)
    spacing = float(np.exp((np.log(sides).sum() - np.log(len(x))) / space.variables))
    leaders, probes = [], list[hill_valley.Probes]()
    for weights in np.eye(space.objectives):
        step = hill_valley.valleys(space, x, f, weights, probes, spacing=spacing, known=known)
        leaders.append((yield from step))
    valleys, labels = np.unique(np.column_stack(leaders), axis=0, return_inverse=True)
    return *hill_valley.with_probes(x, f, labels.ravel(), probes), valleys


def _without_slopes(groups: list[Group], f: Array, valleys: Indices) -> list[Group]:
    """Drop each niche that is wholly dominated by niches with which it shares a valley.

    Near a ridge the objectives disagree about a point's valley, which makes the point a niche of
    its own. Such a niche holds no Pareto set, yet it would take a full share of the offspring, and
    produce more niches like it.
    """
    kept = []
    for (rows, front), own in zip(groups, valleys, strict=True):
        kin = np.flatnonzero((valleys == own).any(axis=1) & (valleys != own).any(axis=1))
        rivals = f[np.concatenate([front, *(groups[it][1] for it in kin)])]
        if front_mask(rivals)[: len(front)].any():
            kept.append((rows, front))
    return kept


def _scattered(f: Array, count: int) -> Indices:
    """Pick up to `count` rows of `f` that are well spread in objective space."""
    rows = np.arange(len(f))
    return (
        rows
        if len(f) <= count
        else clustering.scattered(clustering.columns(f, rows, f, rows), count, 0)
    )


def _fair_share(sizes: list[int], total: int) -> int:
    """Find the largest cap on each of `sizes` that keeps their sum within `total`."""
    for place, size in enumerate(sorted(sizes)):
        if size > (share := total // (len(sizes) - place)):
            return max(share, 1)
        total -= size
    return max(sizes)


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    require_room(space, (options.population_size or 1) + options.archive_size)
    return MoHillVallEa(space, seed, options)
