"""IDW-SAEA (Hoogenboom 2022): inverse distance weighting as the surrogate."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from optimizer.algorithm import Algorithm, Array, History, Space
from optimizer.design import batch_generator, fill_batch, initial_design, unseen
from optimizer.indicators import front_mask
from optimizer.options import AlgorithmOptions


class Options(AlgorithmOptions):
    preset: Literal["default", "published"] = "default"
    initial_points: int | None = Field(None, ge=1, le=100_000)


@dataclass(frozen=True)
class IdwSaea:
    space: Space
    seed: int
    options: Options

    def propose(self, history: History, count: int) -> Array:
        space, rng = self.space, batch_generator(self.seed, history)
        size = self.options.initial_points or 11 * space.variables - 1
        if len(history) < size:
            design = unseen(initial_design(space, size, self.seed), history.x)
            return design[: min(count, size - len(history))]
        if not history.evaluated.any():
            return fill_batch(history.x[:0], count, space, history, rng)
        x, f = space.to_unit(history.x[history.evaluated]), history.f[history.evaluated]
        parents = x[rng.choice(np.flatnonzero(front_mask(f)), count)]
        points = parents + 0.1 * rng.standard_normal((count, 20, space.variables)).swapaxes(0, 1)
        weights = 1 / (((points[:, :, None] - x) ** 2).sum(axis=-1) ** 2 + 1e-30)
        predicted = weights @ (f / (f.std(axis=0) + 1e-30)).sum(axis=1) / weights.sum(axis=-1)
        best = points[predicted.argmin(axis=0), np.arange(count)]
        return fill_batch(space.from_unit(best), count, space, history, rng)


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    return IdwSaea(space, seed, options)
