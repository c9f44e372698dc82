"""IDW-SAEA (Hoogenboom 2022): inverse distance weighting as the surrogate."""

from dataclasses import dataclass
from typing import Literal

from pydantic import Field

from optimizer.algorithm import Algorithm, Array, History, Space
from optimizer.design import batch_generator, fill_batch, initial_design, unseen
from optimizer.options import AlgorithmOptions


class Options(AlgorithmOptions):
    preset: Literal["default", "published"] = "default"
    initial_points: int | None = Field(None, ge=1, le=100_000)
    selection: Literal["S1", "S2", "S3"] = "S1"
    neighbours: int = Field(5, ge=1, le=10_000)
    surrogate_evaluations: int = Field(150_000, ge=1, le=2_000_000)


@dataclass(frozen=True)
class IdwSaea:
    space: Space
    seed: int
    options: Options

    def propose(self, history: History, count: int) -> Array:
        from optimizer.algorithms.idw_saea import published

        space, options, rng = self.space, self.options, batch_generator(self.seed, history)
        size = options.initial_points or 11 * space.variables - 1
        points = history.x[:0]
        if len(history) < size:
            count = min(count, size - len(history))
            points = unseen(initial_design(space, size, self.seed), history.x)
        elif history.evaluated.any():
            points = published.propose(
                space,
                history,
                count,
                rng,
                selection=options.selection,
                neighbours=options.neighbours,
                surrogate_evaluations=(
                    options.surrogate_evaluations if options.preset == "published" else 15_000
                ),
            )
        return fill_batch(points, count, space, history, rng)


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    return IdwSaea(space, seed, options)
