"""UHV-ADAM (Ha, section 3.1): one set follows the gradient of its uncrowded hypervolume."""

import numpy as np

from phantomfit_optimizer.algorithm import Algorithm, Space
from phantomfit_optimizer.replay import Search
from phantomfit_optimizer.sets.adam import (
    FIRST_STEP,
    Adam,
    GradientOptions,
    Gradients,
    TakesGradient,
)
from phantomfit_optimizer.sets.search import SetMethod, feasible_start, require_fit, require_room


class Options(GradientOptions):
    pass


class UhvAdam(SetMethod[Options], TakesGradient):
    """Runs Adam on one set of points, and restarts from a random set when it converges."""

    def restarts(self, rng: np.random.Generator) -> Search:
        space, options = self.space, self.options
        slopes = Gradients(space, options.difference_step, self.gradient)
        while True:
            x, f = yield from feasible_start(space, (options.set_size,), rng)
            adam = Adam(space, x, f, self.reference(f), FIRST_STEP, slopes)
            self.incumbent.offer(adam.x, adam.f, adam.score)
            while not adam.converged:
                yield from adam.iterate(rng)
                self.incumbent.offer(adam.x, adam.f, adam.score)


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    require_fit("uhv-adam", space, options)
    require_room(space, options.set_size * space.variables)
    return UhvAdam(space, seed, options)
