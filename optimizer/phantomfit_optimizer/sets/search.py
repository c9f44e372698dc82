"""Base classes and helpers that turn a set-based or niching search into an `Algorithm`."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from pydantic import Field

from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import Array, History, Indices, Space
from phantomfit_optimizer.design import point_key
from phantomfit_optimizer.options import AlgorithmOptions
from phantomfit_optimizer.replay import Replay, Search
from phantomfit_optimizer.sets.mixing import Step, better, evaluate, guideline_size

Options = TypeVar("Options", bound=AlgorithmOptions)

# The most numbers that one population may hold, so that options cannot exhaust the memory.
MOST_GENES = 20_000_000


class SetOptions(AlgorithmOptions):
    """The options of a method that optimizes a set of `set_size` points for its hypervolume."""

    set_size: int = Field(9, ge=1, le=200)
    reference_point: tuple[float, ...] | None = Field(None, min_length=1, max_length=10)


class PopulationOptions(SetOptions):
    """The options of a set-based method that evolves a population."""

    population_size: int | None = Field(None, ge=6, le=10_000)


Settings = TypeVar("Settings", bound=SetOptions)


class Method(Generic[Options]):
    """An `Algorithm` from the generator `search`, which keeps `answer` up to date.

    `answer()` gives the points (k, d) that the method itself would hand in.
    """

    def __init__(self, space: Space, seed: int, options: Options) -> None:
        self.space, self.options = space, options
        self.answer: Callable[[], Array] = lambda: np.empty((0, space.variables))
        self._replay = Replay(space, seed, self.search)

    def search(self, rng: np.random.Generator) -> Search:
        """Run the search, as a generator of the kind that `replay` describes."""
        raise NotImplementedError

    def propose(self, history: History, count: int) -> Array:
        return self._replay.propose(history, count)

    def solutions(self, history: History) -> Indices:
        """Return the answer's rows in `history`, or none until a first population is evaluated."""
        self.propose(history, 1)  # Hands the last results to the search.
        x = np.clip(self.answer(), self.space.lower, self.space.upper)
        rows = np.array(list(dict.fromkeys(rows_of(x, history.x))), dtype=np.intp)
        return rows[(rows >= 0) & history.evaluated[rows]]


def rows_of(x: Array, known: Array) -> Indices:
    """Find the row in `known` (n, d) of each point (k, d), or −1 if it is not there."""
    rows = {point_key(known[row]): row for row in np.flatnonzero(np.isin(known[:, 0], x[:, 0]))}
    return np.array([rows.get(point_key(point), -1) for point in x], dtype=np.intp)


class Incumbent:
    """The best set of points over all restarts, by their scores."""

    def __init__(self, space: Space) -> None:
        self.x = np.empty((0, space.variables))
        self.score = np.full(2, np.inf)

    def offer(self, x: Array, f: Array, score: Array, *, sort: bool = True) -> None:
        """Keep a set if it beats the best so far. With `sort`, order it by the first objective."""
        if better(score, self.score):
            self.x, self.score = x[np.argsort(f[:, 0])] if sort else x.copy(), score.copy()

    def __call__(self) -> Array:
        return self.x


class SetMethod(Method[Settings]):
    """A method that keeps its best set so far, and its first reference point, over all restarts."""

    def search(self, rng: np.random.Generator) -> Search:
        self.answer = self.incumbent = Incumbent(self.space)
        self._reference: Array | None = None
        return self.restarts(rng)

    def restarts(self, rng: np.random.Generator) -> Search:
        """Run the method again and again, offering its best sets to `incumbent`."""
        raise NotImplementedError

    def reference(self, f: Array) -> Array:
        """Return the reference point: as given, or else from the first objectives `f` (..., m)."""
        if self._reference is None:
            self._reference = reference_point(self.options.reference_point, f)
        return self._reference


def require_fit(
    name: str, space: Space, options: SetOptions, *, two_objectives: bool = True
) -> None:
    """Raise `OptionError` unless the method can search this space with these options."""
    if two_objectives and space.objectives != 2:
        raise OptionError(f"{name} needs exactly 2 objectives, not {space.objectives}")
    if options.reference_point and len(options.reference_point) != space.objectives:
        raise OptionError(f"the reference_point of {name} needs {space.objectives} values")
    sets = getattr(options, "population_size", None) or guideline_size(space.variables)
    require_room(space, options.set_size * sets)


def require_room(space: Space, points: int) -> None:
    """Raise `OptionError` if a population of this many points would take too much memory."""
    if points * space.variables > MOST_GENES:
        raise OptionError(
            f"a population of {points} points with {space.variables} variables is too large"
        )


def uniform(space: Space, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Draw uniform random points (*shape, d) in the initial box."""
    return space.from_unit(rng.random((*shape, space.variables)))


def feasible_start(
    space: Space, shape: tuple[int, ...], rng: np.random.Generator
) -> Step[tuple[Array, Array]]:
    """Draw and evaluate uniform points until at least one is feasible, and return `x` and `f`."""
    while True:
        x = uniform(space, shape, rng)
        f = yield from evaluate(x)
        if np.isfinite(f).any():
            return x, f


def reference_point(given: tuple[float, ...] | None, f: Array) -> Array:
    """Return the given reference point, or else derive one from objectives `f` (..., m).

    A derived point lies a tenth of the objectives' range beyond their worst values.
    """
    if given is not None:
        return np.array(given)
    f = f[np.isfinite(f).all(axis=-1)]
    span = np.ptp(f, axis=0)
    return np.asarray(f.max(axis=0) + 0.1 * np.where(span > 0, span, 1 + np.abs(f[0])))
