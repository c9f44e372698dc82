"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan 2002): a genetic algorithm without a surrogate."""

from functools import partial

import numpy as np
from pydantic import Field

from phantomfit_optimizer.algorithm import INTEGERS, Algorithm, Array, Space
from phantomfit_optimizer.design import latin_hypercube, point_key
from phantomfit_optimizer.operators import variation
from phantomfit_optimizer.operators.survival import best_first
from phantomfit_optimizer.options import AlgorithmOptions
from phantomfit_optimizer.replay import Replay, Search

HANDLES = (INTEGERS,)
BREEDING_ROUNDS = 20


class Options(AlgorithmOptions):
    population_size: int = Field(
        20, ge=4, le=10_000, description="A multiple of the batch size keeps every batch full."
    )


def search(space: Space, size: int, rng: np.random.Generator) -> Search:
    """Run NSGA-II in unit coordinates, as a generator for `Replay`.

    It ends if its first generation is wholly infeasible, or if it cannot breed enough new points.
    """
    lower, upper = space.to_unit(space.lower), space.to_unit(space.upper)
    x = latin_hypercube(size, space.variables, rng)
    f = yield space.from_unit(x)
    seen = set(map(point_key, x))
    while np.isfinite(f).any():
        survivors = best_first(f)[:size]
        x, f = x[survivors], f[survivors]
        # A repeat would take the place of a new point in its batch.
        children: list[Array] = []
        for _ in range(BREEDING_ROUNDS):
            for child in np.clip(variation.offspring(x, size, rng, tournament=2), lower, upper):
                if len(children) < size and (key := point_key(child)) not in seen:
                    seen.add(key)
                    children.append(child)
            if len(children) == size:
                break
        else:
            return
        f = np.vstack([f, (yield space.from_unit(np.array(children)))])
        x = np.vstack([x, children])


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    return Replay(space, seed, partial(search, space, options.population_size))
