"""Uniform random points in the initial box: the baseline that every method must beat."""

from dataclasses import dataclass

from phantomfit_optimizer.algorithm import (
    CATEGORIES,
    CONSTRAINTS,
    INTEGERS,
    Algorithm,
    Array,
    History,
    Space,
)
from phantomfit_optimizer.design import batch_generator, fill_batch, spread
from phantomfit_optimizer.options import AlgorithmOptions

HANDLES = (INTEGERS, CATEGORIES, CONSTRAINTS)


class Options(AlgorithmOptions):
    pass


@dataclass(frozen=True)
class RandomSearch:
    """Proposes uniform random points in the initial box, whatever the results so far."""

    space: Space
    seed: int

    def propose(self, history: History, count: int) -> Array:
        rng = batch_generator(self.seed, history)
        points = spread(self.space, rng.random((count, self.space.variables)))
        return fill_batch(points, count, self.space, history, rng)


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    return RandomSearch(space, seed)
