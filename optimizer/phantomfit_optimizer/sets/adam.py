"""UHV-ADAM (Ha, section 3.1): gradient ascent on the uncrowded hypervolume of one set."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import Array, Space
from phantomfit_optimizer.indicators.uncrowded import descent_weights, set_scores
from phantomfit_optimizer.sets.mixing import Step, better, evaluate
from phantomfit_optimizer.sets.search import SetOptions, uniform

Gradient = Callable[[Array], ArrayLike]

FIRST_STEP = 0.01  # A share of the width of the box that the points were drawn from.
SHRINK = 0.99
MEAN_DECAY, SQUARE_DECAY = 0.9, 0.999


class GradientOptions(SetOptions):
    """The options of a method that needs gradients, and may take them by finite differences."""

    difference_step: float = Field(1e-8, ge=1e-12, le=0.25)


class TakesGradient:
    """A mixin that stores the user's gradient function, to implement `UsesGradient`."""

    gradient: Gradient | None = None

    def use_gradient(self, gradient: Gradient) -> None:
        self.gradient = gradient


class Gradients:
    """The objectives' gradients: the user's at no cost, or else by forward differences."""

    def __init__(self, space: Space, difference_step: float, given: Gradient | None) -> None:
        self._space, self._share, self._given = space, difference_step, given
        self.evaluations = 0

    def at(self, x: Array, f: Array) -> Step[Array]:
        """Get the gradients (k, m, d) at feasible points (k, d) with objectives (k, m).

        A gradient that is not finite becomes zero.
        """
        if self._given is None:
            slopes = yield from self._differences(x, f)
        else:
            slopes = np.array([self._ask(self._given, point) for point in x])
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def _differences(self, x: Array, f: Array) -> Step[Array]:
        """Estimate the gradients by forward differences, or backward ones at an upper bound."""
        space = self._space
        step = np.maximum(self._share * (space.initial_upper - space.initial_lower), 1e-12 * abs(x))
        moved = np.where(x + step <= space.upper, x + step, np.maximum(x - step, space.lower))
        probes = np.where(np.eye(space.variables, dtype=bool), moved[:, None], x[:, None])
        probed = yield from evaluate(probes)
        self.evaluations += moved.size
        return np.asarray((probed - f[:, None]) / (moved - x)[..., None]).transpose(0, 2, 1)

    def _ask(self, gradient: Gradient, point: Array) -> Array:
        """Call the user's gradient function at a point, and check the shape of its result."""
        shape = self._space.objectives, self._space.variables
        returned = gradient(point.copy())
        try:
            slopes = np.asarray(returned, dtype=np.float64)
        except (TypeError, ValueError):
            raise OptionError(f"gradient must return numbers, not {returned!r}") from None
        if slopes.shape != shape:
            raise OptionError(
                f"gradient must return one row for each objective, of shape {shape}, "
                f"not {slopes.shape}"
            )
        return slopes


class Adam:
    """Gradient ascent by Adam on the uncrowded hypervolume of one set.

    The set has points `x` (p, d) and objectives `f` (p, 2). `step` is a share of each variable's
    initial range.
    """

    def __init__(
        self, space: Space, x: Array, f: Array, reference: Array, step: float, slopes: Gradients
    ) -> None:
        self._space, self._reference, self._slopes = space, reference, slopes
        self.x, self.f, self.step = x.copy(), f.copy(), step
        self.score = set_scores(self.f[None], reference)[0]
        self._mean, self._square = np.zeros_like(x), np.zeros_like(x)
        self._iterations = 0

    @property
    def converged(self) -> bool:
        return self.step < 1e-12 or (self._iterations > 0 and not self._square.any())

    def iterate(self, rng: np.random.Generator) -> Step[None]:
        """Take one step with every point, and shrink the step size if the set did not improve."""
        space, feasible = self._space, np.isfinite(self.f[:, 0])
        width = space.initial_upper - space.initial_lower
        slope = np.zeros_like(self.x)
        if feasible.any():
            slopes = yield from self._slopes.at(self.x[feasible], self.f[feasible])
            weights = descent_weights(self.f, self._reference)[feasible]
            slope[feasible] = np.einsum("pm,pmd->pd", weights, slopes)

        self._iterations += 1
        self._mean += (1 - MEAN_DECAY) * (slope - self._mean)
        self._square += (1 - SQUARE_DECAY) * (slope**2 - self._square)
        mean = self._mean / (1 - MEAN_DECAY**self._iterations)
        size = np.sqrt(self._square / (1 - SQUARE_DECAY**self._iterations))
        x = np.clip(self.x - self.step * width * mean / (size + 1e-300), space.lower, space.upper)
        # An infeasible point has no slope to follow, so it starts anew.
        x[~feasible] = uniform(space, (int((~feasible).sum()),), rng)
        f = yield from evaluate(x)

        # A step into infeasible ground is taken back, and loses its momentum.
        stays = feasible & ~np.isfinite(f[:, 0])
        self._mean[stays] = 0
        self.x, self.f = np.where(stays[:, None], self.x, x), np.where(stays[:, None], self.f, f)
        previous, self.score = self.score, set_scores(self.f[None], self._reference)[0]
        if not better(self.score, previous):
            self.step *= SHRINK
