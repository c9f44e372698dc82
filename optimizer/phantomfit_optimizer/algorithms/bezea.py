"""BezEA (Maree, chapter 7): optimal mixing of Bézier curves, for a smoothly navigable front."""

import numpy as np
from pydantic import Field

from phantomfit_optimizer.algorithm import Algorithm, Space
from phantomfit_optimizer.replay import Search
from phantomfit_optimizer.sets.bezier import Curves, curve_points
from phantomfit_optimizer.sets.mixing import evaluate
from phantomfit_optimizer.sets.search import PopulationOptions, SetMethod, require_fit, uniform
from phantomfit_optimizer.sets.solution_sets import population_sizes


class Options(PopulationOptions):
    set_size: int = Field(9, ge=2, le=200)
    control_points: int = Field(2, ge=2, le=10)


class BezEa(SetMethod[Options]):
    """Evolves Bézier curves, and restarts with a larger population when they converge."""

    def restarts(self, rng: np.random.Generator) -> Search:
        space, options = self.space, self.options
        for size in population_sizes(options, options.control_points * space.variables):
            control = uniform(space, (size, options.control_points), rng)
            f = yield from evaluate(curve_points(control, options.set_size, space))
            if not np.isfinite(f).any():
                continue
            curves = Curves(space, control, f, self.reference(f), rng)
            while True:
                best = curves.order[0]
                x = curve_points(curves.genes[best], options.set_size, space)
                self.incumbent.offer(x, curves.f[best], curves.scores[best], sort=False)
                if curves.converged:
                    break
                yield from curves.evolve()


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    require_fit("bezea", space, options)
    return BezEa(space, seed, options)
