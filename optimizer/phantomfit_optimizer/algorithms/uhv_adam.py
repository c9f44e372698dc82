"""UHV-ADAM (Ha, section 3.1): one set follows the gradient of its uncrowded hypervolume."""

import numpy as np

from phantomfit_optimizer.algorithm import Algorithm, Space
from phantomfit_optimizer.replay import Search
from phantomfit_optimizer.sets.adam import FIRST_STEP, Adam, Gradient, GradientOptions, Slopes
from phantomfit_optimizer.sets.search import (
    Incumbent,
    Method,
    feasible_start,
    reference_point,
    require_fit,
    require_room,
)


class Options(GradientOptions):
    pass


class UhvAdam(Method[Options]):
    _gradient: Gradient | None = None

    def use_gradient(self, gradient: Gradient) -> None:
        self._gradient = gradient

    def search(self, rng: np.random.Generator) -> Search:
        space, options, reference = self.space, self.options, None
        self.answer = incumbent = Incumbent(space)
        slopes = Slopes(space, options.difference_step, self._gradient)
        while True:
            x, f = yield from feasible_start(space, (options.set_size,), rng)
            if reference is None:
                reference = reference_point(options.reference_point, f)
            adam = Adam(space, x, f, reference, FIRST_STEP, slopes)
            incumbent.offer(adam.x, adam.f, adam.score)
            while not adam.converged:
                yield from adam.iterate(rng)
                incumbent.offer(adam.x, adam.f, adam.score)


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    require_fit("uhv-adam", space, options)
    require_room(space, options.set_size * space.variables)
    return UhvAdam(space, seed, options)
