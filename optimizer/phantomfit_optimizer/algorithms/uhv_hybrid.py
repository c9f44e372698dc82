"""Ha's hybrid (section 3.3): UHV-GOMEA and UHV-ADAM share the budget by their recent gains."""

import numpy as np
from pydantic import Field

from phantomfit_optimizer.algorithm import Algorithm, Array, Space
from phantomfit_optimizer.replay import Search
from phantomfit_optimizer.sets import search
from phantomfit_optimizer.sets.adam import (
    FIRST_STEP,
    Adam,
    GradientOptions,
    Gradients,
    TakesGradient,
)
from phantomfit_optimizer.sets.mixing import Step, better
from phantomfit_optimizer.sets.solution_sets import SolutionSets, population_sizes

LEAST_CALLS = 10
MEMORY = 0.75  # η


class Options(search.PopulationOptions, GradientOptions):
    best_sets: int = Field(1, ge=1, le=5)


class Allocation:
    """The resource allocation scheme of section 3.3.1. A call is one step of UHV-ADAM."""

    def __init__(self, most_calls: int) -> None:
        self.calls = LEAST_CALLS
        self._most, self._running, self._wait = max(most_calls, LEAST_CALLS), float(LEAST_CALLS), 0
        self._mixing: list[tuple[int, float]] = []

    def update(self, mixing: tuple[int, float], ascent: tuple[int, float]) -> None:
        """Set `calls` from each method's evaluations and improvement in this generation."""
        self._mixing.append(mixing)
        if self._wait:
            self._wait -= 1
            self.calls = 0 if self._wait else LEAST_CALLS
            return
        spent, gained = 0, 0.0
        for evaluations, improvement in reversed(self._mixing):
            spent, gained = spent + evaluations, gained + improvement
            if spent >= ascent[0]:
                break
        reward, rival = ascent[1] / ascent[0], gained / spent  # Equation 3.7.
        share = reward / (reward + rival) if reward > 0 else 0.0
        earned = share * (spent + ascent[0]) * self.calls / ascent[0]  # Equations 3.8 and 3.9.
        self._running = min(max(earned, MEMORY * self._running + (1 - MEMORY) * earned), self._most)
        self._wait = int(LEAST_CALLS / self._running) if self._running < LEAST_CALLS else 0
        self.calls = 0 if self._wait else int(self._running)


class UhvHybrid(search.SetMethod[Options], TakesGradient):
    """Alternates a generation of UHV-GOMEA with steps of UHV-ADAM on the best sets."""

    def restarts(self, rng: np.random.Generator) -> Search:
        space, options = self.space, self.options
        slopes = Gradients(space, options.difference_step, self.gradient)
        for size in population_sizes(options, space.variables):
            x, f = yield from search.feasible_start(space, (size, options.set_size), rng)
            sets, allocation = SolutionSets(space, x, f, self.reference(f), rng), Allocation(size)
            ascents: dict[int, tuple[Adam, Array]] = {}
            while not sets.converged:
                start, before = _best(sets), sets.evaluations
                yield from sets.evolve("Lm", self.incumbent)
                middle, differences = _best(sets), slopes.evaluations
                yield from self._ascend(sets, allocation.calls, slopes, ascents)
                spent = slopes.evaluations - differences + allocation.calls * options.set_size
                allocation.update(
                    (sets.evaluations - before, _gain(start, middle)),
                    (spent, _gain(middle, _best(sets))),
                )

    def _ascend(
        self,
        sets: SolutionSets,
        calls: int,
        slopes: Gradients,
        ascents: dict[int, tuple[Adam, Array]],
    ) -> Step[None]:
        """Share the calls among the best sets. `ascents` keeps each one's Adam and last score."""
        space, rows = self.space, sets.order[: self.options.best_sets].tolist()
        step = FIRST_STEP * float(np.ptp(space.to_unit(sets.genes), axis=(0, 1)).mean())
        for place, row in enumerate(rows):
            # An ascent starts anew when mixing has changed its set, which spares the best one.
            if row in ascents and np.array_equal(ascents[row][1], sets.scores[row]):
                adam = ascents[row][0]
            else:
                adam = Adam(space, sets.genes[row], sets.f[row], sets.reference, step, slopes)
            for _ in range(place, calls, len(rows)):
                yield from adam.iterate(sets.rng)
                if better(adam.score, sets.scores[row]):
                    sets.genes[row], sets.f[row], sets.scores[row] = adam.x, adam.f, adam.score
                    self.incumbent.offer(adam.x, adam.f, adam.score)
            ascents[row] = adam, sets.scores[row].copy()


def _best(sets: SolutionSets) -> float:
    """Return the best set's negated uncrowded hypervolume."""
    return float(sets.scores[sets.order[0], 1])


def _gain(before: float, after: float) -> float:
    """Compute the improvement metric ΔBestUHV from two values of `_best`."""
    return before - after if after < before < np.inf else 0.0


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    search.require_fit("uhv-hybrid", space, options)
    search.require_room(space, options.set_size * space.variables)
    return UhvHybrid(space, seed, options)
