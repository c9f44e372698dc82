"""HillVallEA (Maree, chapter 4) looks for every global optimum, with one AMaLGaM for each valley.

It has one objective. Given several, it minimizes their mean.
"""

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from phantomfit_optimizer.algorithm import Algorithm, Array, Indices, Space
from phantomfit_optimizer.indicators.solution_sets import scattered_subset
from phantomfit_optimizer.options import AlgorithmOptions
from phantomfit_optimizer.replay import Search
from phantomfit_optimizer.sets import hill_valley
from phantomfit_optimizer.sets.mixing import Step, guideline_size
from phantomfit_optimizer.sets.mixture import Mixture, selection_size
from phantomfit_optimizer.sets.search import Method

FIRST_SAMPLE, LARGEST_SAMPLE = 64, 2**14
# Spreading a sample takes time quadratic in its size.
LARGEST_SPREAD = 2048
REJECTED_SHARE = 0.9
ACCURACY = 1e-12
WINDOW = 5  # Generations between two checks of a core search.


class Options(AlgorithmOptions):
    tolerance: float = Field(1e-5, ge=0)
    full_covariance: bool = False


class Optima:
    """The elitist archive: the best point `x` (k, d) of each valley as deep as the deepest."""

    def __init__(self, space: Space, tolerance: float) -> None:
        self._space, self._tolerance = space, tolerance
        self.x, self.f = np.empty((0, space.variables)), np.empty((0, space.objectives))
        self.weights = np.full(space.objectives, 1 / space.objectives)
        self.longest_search = 0

    @property
    def threshold(self) -> float:
        """The highest mean of the objectives that still counts as a global optimum."""
        return float(self.f.mean(axis=1).min(initial=np.inf)) + self._tolerance

    def twin(self, x: Array, f: Array) -> Step[int | None]:
        """Return the row of the nearest optimum, if it lies in the valley of the point `x` (d,)."""
        if not len(self.x):
            return None
        offsets = self._space.to_unit(self.x) - self._space.to_unit(x)
        row = int(np.linalg.norm(offsets, axis=1).argmin())
        same = yield from hill_valley.same_valley(
            np.array([x, self.x[row]]),
            np.array([f, self.f[row]]),
            np.array([[0, 1]]),
            np.array([hill_valley.MOST_PROBES]),
            self.weights,
            [],
        )
        return row if same[0] else None

    def offer(self, x: Array, f: Array, generations: int) -> Step[bool]:
        """Offer a core search's best point to the archive. Return whether it is a new optimum."""
        if f.mean() > self.threshold:
            return False
        twin = yield from self.twin(x, f)
        if twin is None:
            self.x, self.f = np.vstack([self.x, x]), np.vstack([self.f, f])
            self.longest_search = max(self.longest_search, generations)
        elif f.mean() < self.f[twin].mean():
            self.x[twin], self.f[twin] = x, f
        kept = self.f.mean(axis=1) <= self.threshold
        self.x, self.f = self.x[kept], self.f[kept]
        return twin is None


class HillVallEa(Method[Options]):
    """Repeatedly samples the box, clusters the best points into valleys, and descends each."""

    def search(self, rng: np.random.Generator) -> Search:
        space, variables = self.space, self.space.variables
        optima = Optima(space, self.options.tolerance)
        self.answer = lambda: optima.x[np.argsort(optima.f.mean(axis=1), kind="stable")]
        full = self.options.full_covariance
        core = 0.8 * (17 + 3 * variables**1.5 if full else guideline_size(variables))
        size, previous = FIRST_SAMPLE, None
        while True:
            unit = _spread_sample(size, variables, previous, rng)
            x = space.from_unit(unit)
            f = yield x
            rows = np.argsort(f.mean(axis=1), kind="stable")[: selection_size(size)]
            rows = rows[np.isfinite(f[rows, 0])]
            if not len(rows):
                continue
            elites, probes = len(optima.x), list[hill_valley.Probes]()
            x, f = np.vstack([optima.x, x[rows]]), np.vstack([optima.f, f[rows]])
            spacing = len(rows) ** (-1 / variables)
            leaders = yield from hill_valley.valleys(
                space, x, f, optima.weights, probes, spacing=spacing
            )
            previous = unit, np.full(size, -1)
            previous[1][rows] = leaders[elites:]

            x, f, labels = hill_valley.with_probes(x, f, leaders, probes)
            found = False
            for leader in sorted(
                set(leaders[leaders >= elites]), key=lambda it: (f[it].mean(), it)
            ):
                members = labels == leader
                best = yield from self._descend(
                    x[members], f[members], int(core), spacing, optima, rng
                )
                found |= yield from optima.offer(*best)
            if not found:
                size, core = min(2 * size, LARGEST_SAMPLE), min(1.1 * core, LARGEST_SAMPLE)

    def _descend(
        self,
        x: Array,
        f: Array,
        size: int,
        spacing: float,
        optima: Optima,
        rng: np.random.Generator,
    ) -> Step[tuple[Array, Array, int]]:
        """Run AMaLGaM from one cluster. Return its best x and f, and the generations it took."""
        space = self.space
        width = space.initial_upper - space.initial_lower
        model = Mixture(space.lower, space.upper, full_covariance=self.options.full_covariance)
        gaps: list[float] = []
        while True:
            order = np.argsort(f.mean(axis=1), kind="stable")
            selection = order[np.isfinite(f[order, 0])][: selection_size(size) if gaps else len(x)]
            x, f = x[selection], f[selection]
            heights = f.mean(axis=1)
            model.fit(x, np.arange(len(x))[None])
            if len(x) == 1:
                model.widen(0.01 * spacing * width)
            gaps.append(heights.mean() - optima.threshold)
            flat = len(gaps) > 1 and len(x) > 1 and heights.std() <= ACCURACY * abs(heights[0])
            if flat or (model.deviations / width).max() < ACCURACY:
                break
            due = len(gaps) % WINDOW == 0 and heights[0] > optima.threshold
            if due and (
                _hopeless(gaps, optima) or (yield from optima.twin(x[0], f[0])) is not None
            ):
                break
            sample = model.sample(size - 1, rng, centre=x[:1])
            values = yield sample
            model.adapt(sample, values.mean(axis=1) < heights[0])
            x, f = np.vstack([x[:1], sample]), np.vstack([f[:1], values])
        return x[0], f[0], len(gaps)


def _hopeless(gaps: list[float], optima: Optima) -> bool:
    """Tell whether the search, at its present rate, would take far too long (equation 4.12)."""
    recent = np.array(gaps[-WINDOW - 1 :])
    if len(recent) <= WINDOW or recent[-1] <= 0 or not (np.diff(recent) < 0).all():
        return False
    remaining = (
        WINDOW * np.log(ACCURACY / recent[-1]) / min(np.log(recent[-1] / recent[0]), -1e-300)
    )
    return bool(len(gaps) + remaining > 50 * optima.longest_search)


def _spread_sample(
    size: int, variables: int, previous: tuple[Array, Indices] | None, rng: np.random.Generator
) -> Array:
    """Draw a well-spread sample in the unit cube that avoids explored valleys (algorithm 4.3).

    `previous` holds the last sample, and each of its points' valley or −1.
    """
    if size > LARGEST_SPREAD:
        return rng.random((size, variables))
    unit = np.empty((0, variables))
    while len(unit) < 2 * size:
        drawn = rng.random((2 * size, variables))
        if previous is not None:
            near = previous[1][
                KDTree(previous[0]).query(drawn, min(variables + 1, FIRST_SAMPLE))[1]
            ]
            explored = (near[:, 0] >= 0) & (near == near[:, :1]).all(axis=1)
            drawn = drawn[~explored | (rng.random(len(drawn)) > REJECTED_SHARE)]
        unit = np.vstack([unit, drawn])[: 2 * size]
    return unit[scattered_subset(unit, size, int(unit[:, rng.integers(variables)].argmax()))]


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    return HillVallEa(space, seed, options)
