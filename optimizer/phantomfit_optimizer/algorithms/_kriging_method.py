"""What the kriging methods have in common: a Latin hypercube, then batches chosen on models."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from pydantic import Field
from threadpoolctl import ThreadpoolController

from phantomfit_optimizer import design
from phantomfit_optimizer.algorithm import Array, History, Space
from phantomfit_optimizer.algorithms._evidence import Evidence
from phantomfit_optimizer.indicators import front_mask
from phantomfit_optimizer.operators import variation
from phantomfit_optimizer.options import AlgorithmOptions

# A method's rule for choosing points. It takes the evidence, the batch size and a random generator,
# and returns candidates in the unit cube, the most wanted first.
Choose = Callable[[Evidence, int, np.random.Generator], Array]

LEAST_TO_MODEL = 3


class KrigingOptions(AlgorithmOptions):
    """The options that all the kriging methods share."""

    initial_points: int | None = Field(
        None, ge=1, le=100_000, description="The size of the Latin hypercube; 11d − 1 if unset."
    )
    training_points: int | None = Field(
        None,
        ge=10,
        le=1000,
        description="The most points in a model; if unset 11d + 24, kept within 100 to 300.",
    )


@dataclass(frozen=True)
class KrigingMethod:
    """An algorithm that starts with a Latin hypercube, and then lets `choose` pick each batch.

    Any `probes` (k, d) are evaluated before the Latin hypercube.
    """

    space: Space
    seed: int
    options: KrigingOptions
    choose: Choose
    probes: Array | None = None

    def propose(self, history: History, count: int) -> Array:
        space, rng = self.space, design.batch_generator(self.seed, history)
        size = self.options.initial_points or 11 * space.variables - 1
        points = history.x[:0]
        probes = points if self.probes is None else self.probes
        if len(history) < len(probes) + size:
            points = np.vstack([probes, design.initial_design(space, size, self.seed)])
        elif history.evaluated.sum() >= LEAST_TO_MODEL:
            # Threads slow down matrices this small, and would change the order of their sums.
            with _thread_pools().limit(limits=1), design.random_if_no_model_fits():
                points = self._from_models(history, count, rng)
        return design.fill_batch(points, count, space, history, rng)

    def _from_models(self, history: History, count: int, rng: np.random.Generator) -> Array:
        """Return the new points that `choose` picks, followed by spares bred from the front."""
        size = self.options.training_points or min(max(11 * self.space.variables + 24, 100), 300)
        evidence = Evidence(self.space, history, size, rng)
        chosen = self.choose(evidence, count, rng)
        # A search that has converged offers few new points. Children of the front make up for it.
        front = evidence.x[front_mask(evidence.f)]
        spares = np.clip(variation.offspring(front, 3 * count + 20, rng), 0, 1)
        points = np.vstack([chosen, spares[evidence.viable(spares)]])
        return design.unseen(evidence.box.from_unit(points[evidence.is_new(points)]), history.x)


@cache
def _thread_pools() -> ThreadpoolController:
    """Return the controller of the native thread pools, which is created only once."""
    return ThreadpoolController()
