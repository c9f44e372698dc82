"""Scores the default optimizer on untidy problems, as a share of its hypervolume on tidy ones.

python -m benchmarks.untidy [--seeds 10] [--budget 100] [--without PART] [FLAW ...]

Each shape has six variables in the unit cube. A flaw changes what the optimizer sees of it. The
score is always the hypervolume of the true objectives, at the points that came out feasible.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import ortho_group

from phantomfit import Categorical, Integer, Real, minimize
from phantomfit_optimizer.algorithm import Array
from phantomfit_optimizer.indicators import hypervolume

VARIABLES = 6
FEASIBLE_SHARE, WILD_SHARE, CRASH_SHARE = 0.02, 0.1, 0.7
LEVELS = 20  # An integer variable runs from 0 to this.
SKEW = 12  # A skewed objective's ninth decile over the box is exp(SKEW) times its best value.
NOISE = 0.02  # The noise's standard deviation, as a share of the front's extent.
PENALTIES = {"a": 0.6, "b": 0.0, "c": 0.3, "d": 1.0}  # These are shares of the front's extent.

_rng = np.random.default_rng(17)
A, B, C = _rng.uniform(0.2, 0.8, (3, VARIABLES))
TURN = ortho_group.rvs(VARIABLES, random_state=_rng) * np.geomspace(1, 4, VARIABLES)[:, None]
SAMPLE = _rng.random((4000, VARIABLES))
LINE = A + np.linspace(0, 1, 201)[:, None] * (B - A)


@dataclass(frozen=True)
class Shape:
    """A tidy test problem, with a sample `optima` (k, d) of its Pareto set."""

    function: Callable[[Array], Array]
    optima: Array

    @cached_property
    def extent(self) -> Array:
        """The front's extent in each objective, which is its largest value, as the least is 0."""
        return np.max([self.function(x) for x in self.optima], axis=0)

    def score(self, unit: Array) -> float:
        return hypervolume(np.array([self.function(x) for x in unit]), 1.1 * self.extent)


def _valley(x: Array) -> Array:
    """Evaluate a problem that has ZDT1's front and a curved Pareto set."""
    g = 1 + 4 * np.sum((x[1:] - A[1:] - 0.15 * np.sin(3 * x[0] + np.arange(5))) ** 2)
    return np.array([x[0], g - np.sqrt(g * x[0])])


def _valley_optima() -> Array:
    """Return a sample of the Pareto set of `_valley`."""
    first = np.linspace(0, 1, 201)[:, None]
    return np.hstack([first, A[1:] + 0.15 * np.sin(3 * first + np.arange(5))])


SHAPES = {
    "distances": Shape(lambda x: np.linalg.norm(x - [A, B], axis=1), LINE),
    "ellipsoids": Shape(lambda x: np.sum(((x - [A, B]) @ TURN.T) ** 2, axis=1), LINE),
    "wells": Shape(lambda x: 1 - np.exp(-4 * np.sum((x - [A, B]) ** 2, axis=1)), LINE),
    "valley": Shape(_valley, _valley_optima()),
    "three bowls": Shape(
        lambda x: np.sum((x - [A, B, C]) ** 2, axis=1),
        np.vstack([np.eye(3), _rng.dirichlet([1] * 3, 300)]) @ [A, B, C],
    ),
}


@dataclass(frozen=True)
class Flawed:
    """A problem as the optimizer sees it once a flaw has been added.

    `seen` takes a point in the unit cube and its true objectives, and gives what the optimizer is
    told.
    """

    seen: Callable[[Array, Array], object] = lambda x, f: f
    bounds: tuple[object, ...] = ((0, 1),) * VARIABLES
    to_unit: Callable[[Array], Array] = lambda x: x
    constraints: int = 0


def flawed(flaw: str, shape: Shape, rng: np.random.Generator) -> Flawed:
    """Add the named flaw to a shape. Any other name, such as "tidy", adds none."""
    match flaw:
        case "log-scaled":
            bounds = (Real(1e-3, 1e3, log=True),) * VARIABLES
            return Flawed(bounds=bounds, to_unit=lambda x: np.log10(x) / 6 + 0.5)
        case "integers":
            bounds = ((0, 1), Integer(0, LEVELS)) * (VARIABLES // 2)
            return Flawed(bounds=bounds, to_unit=lambda x: x / ([1, LEVELS] * (VARIABLES // 2)))
        case "tube" | "slabs":
            measures = [_tube(shape)] if flaw == "tube" else [_slab(shape, 1), _slab(shape, 2)]
            sizes = np.column_stack([measure(SAMPLE) for measure in measures])
            limit = np.quantile(sizes.max(axis=1), FEASIBLE_SHARE)
            return Flawed(
                lambda x, f: [*f, *(it(x[None])[0] - limit for it in measures)],
                constraints=len(measures),
            )
        case "skewed":
            rate = SKEW / np.quantile([shape.function(x) for x in SAMPLE], 0.9, axis=0)
            return Flawed(lambda x, f: np.exp(rate * f))
        case "outliers" | "two-sided":

            def wild(x: Array, f: Array) -> Array:
                sign = rng.choice([-1, 1], len(f)) if flaw == "two-sided" else 1
                size = shape.extent * 10 ** rng.uniform(0, 3, len(f))
                return f + sign * size * (rng.random() < WILD_SHARE)

            return Flawed(wild)
        case "noise":
            return Flawed(lambda x, f: f + NOISE * shape.extent * rng.standard_normal(len(f)))
        case "crashes":
            return Flawed(lambda x, f: None if rng.random() < CRASH_SHARE else f)
    return Flawed()


def _tube(shape: Shape) -> Callable[[Array], Array]:
    """Return a function that gives each point's distance from the sampled Pareto set."""
    return lambda x: cdist(x, shape.optima).min(axis=1)


def _slab(shape: Shape, place: int) -> Callable[[Array], Array]:
    """Return a function that gives each point's distance from a plane through the Pareto set.

    The plane's normal is a direction in which the set hardly spreads.
    """
    centre = shape.optima.mean(axis=0)
    normal = np.linalg.svd(shape.optima - centre, full_matrices=False)[2][-place]
    return lambda x: np.abs((x - centre) @ normal)


def score(flaw: str, shape: Shape, budget: int, seed: int, options: dict[str, str]) -> float:
    """Optimize a flawed shape, and return the true hypervolume of the feasible points found."""
    if flaw == "categorical":
        return _categorical_score(shape, budget, seed, options)
    it = flawed(flaw, shape, np.random.default_rng([seed, 99]))
    result = minimize(
        lambda x: it.seen(it.to_unit(x), shape.function(it.to_unit(x))),
        it.bounds,
        objectives=len(shape.extent),
        constraints=it.constraints,
        budget=budget,
        seed=seed,
        options=options,
    )
    return shape.score(it.to_unit(result.x[result.feasible]))


def _categorical_score(shape: Shape, budget: int, seed: int, options: dict[str, str]) -> float:
    """Score a shape with two more variables, both categorical, each with one unpenalized choice."""

    def function(x: Array) -> Array:
        penalty = (PENALTIES[x[-2]] + PENALTIES[x[-1]]) / 2
        return shape.function(x[:-2].astype(float)) + penalty * shape.extent

    bounds = [(0, 1)] * VARIABLES + [Categorical(list(PENALTIES))] * 2
    result = minimize(function, bounds, len(shape.extent), budget, seed, options=options)
    return hypervolume(result.f, 1.1 * shape.extent)


FLAWS = (
    *("log-scaled", "integers", "categorical", "tube", "slabs", "skewed"),
    *("outliers", "two-sided", "noise", "crashes"),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("flaws", nargs="*", default=FLAWS, help=", ".join(FLAWS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--budget", type=int, default=100)
    parser.add_argument("--without")
    given = parser.parse_args()
    if unknown := set(given.flaws) - set(FLAWS):
        parser.error(f"unknown flaw {min(unknown)}")

    def medians(flaw: str, budget: int, without: str | None = None) -> Array:
        options = {"without": without} if without else {}
        seeds = range(given.seeds)
        runs = [
            [score(flaw, it, budget, seed, options) for seed in seeds] for it in SHAPES.values()
        ]
        return np.median(runs, axis=1)

    def show(name: str, shares: Array) -> None:
        print(f"| {name} | " + " | ".join(f"{share:.3f}" for share in shares) + " |", flush=True)

    print("| | " + " | ".join(SHAPES) + " |\n" + "|---" * (len(SHAPES) + 1) + "|")
    tidy = medians("tidy", given.budget)
    show("tidy, of the true front's", tidy / [it.score(it.optima) for it in SHAPES.values()])
    for flaw in given.flaws:
        show(flaw, medians(flaw, given.budget, given.without) / tidy)
    if "crashes" in given.flaws:
        survivors = round((1 - CRASH_SHARE) * given.budget)
        show(f"tidy at {survivors}", medians("tidy", survivors) / tidy)


if __name__ == "__main__":
    main()
