"""Variation operators on rows of points (k, d). Steps suit the unit cube; the caller clips."""

import numpy as np

from phantomfit_optimizer.algorithm import Array

# The distribution index of both operators: the larger, the nearer a child stays to its parent.
INDEX = 20.0


def crossover(first: Array, second: Array, rng: np.random.Generator) -> Array:
    """Breed one child per pair by simulated binary crossover (Deb and Agrawal 1995).

    Each variable is crossed with a probability of one half.
    """
    u, choice = rng.random((2, *first.shape))
    spread = np.where(u <= 0.5, 2 * u, 0.5 / (1 - u)) ** (1 / (INDEX + 1))
    child = (first + second + np.where(choice < 0.25, spread, -spread) * (first - second)) / 2
    return np.where(choice < 0.5, child, first)


def mutate(x: Array, rng: np.random.Generator) -> Array:
    """Apply polynomial mutation (Deb and Goyal 1996) to one variable per point, on average."""
    chosen = rng.random(x.shape) < 1 / x.shape[1]
    u = rng.uniform(-1, 1, np.count_nonzero(chosen))
    mutant = x.copy()
    mutant[chosen] += np.sign(u) * (1 - np.abs(u) ** (1 / (INDEX + 1)))
    return mutant


def differential(base: Array, first: Array, second: Array) -> Array:
    """Take the step of differential evolution, as in MOEA/D-DE, with F = 0.5 on every variable."""
    return base + (first - second) / 2


def offspring(parents: Array, count: int, rng: np.random.Generator, tournament: int = 1) -> Array:
    """Breed `count` children by crossover and mutation.

    With a `tournament` size above 1, `parents` must be sorted best first.
    """
    first, second = rng.integers(len(parents), size=(tournament, 2, count)).min(axis=0)
    return mutate(crossover(parents[first], parents[second], rng), rng)
