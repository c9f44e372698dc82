"""Sets of points that lie on a Bézier curve (Maree, chapter 7)."""

from functools import partial
from math import comb

import numpy as np

from phantomfit_optimizer.algorithm import Array, Space
from phantomfit_optimizer.indicators.uncrowded import curve_scores
from phantomfit_optimizer.sets.mixing import Population, Step, evaluate


def curve_points(control: Array, count: int, space: Space) -> Array:
    """Place `count` points evenly in t on each Bézier curve (equation 7.4).

    `control` is (..., q, d), and the result is (..., count, d), clipped to the bounds.
    """
    degree, steps = control.shape[-2] - 1, np.arange(count)[:, None]
    t, rest = steps / (count - 1), steps[::-1] / (count - 1)
    terms = [
        comb(degree, j) * (rest ** (degree - j) * t**j) * control[..., j : j + 1, :]
        for j in range(degree + 1)
    ]
    # Summed in mirrored pairs, so that a reversed curve has the very same points.
    x = sum((terms[j] + terms[-1 - j]) / (1 + (2 * j == degree)) for j in range(degree // 2 + 1))
    return np.asarray(np.clip(x, space.lower, space.upper))


class Curves(Population):
    """BezEA's population: the genes are control points (N, q, d), and `f` is (N, p, 2)."""

    def __init__(
        self, space: Space, control: Array, f: Array, reference: Array, rng: np.random.Generator
    ) -> None:
        _orient(control, f)
        super().__init__(space, control, f, partial(curve_scores, reference=reference), rng)

    def evolve(self) -> Step[None]:
        """Run one generation. Control points are mixed together, since each moves the curve."""
        yield from self.generation([tuple(range(self.genes.shape[1]))])

    def express(self, genes: Array, f: Array, blocks: list[int]) -> Step[None]:
        f[:] = yield from evaluate(curve_points(genes, f.shape[1], self.space))
        _orient(genes, f)


def _orient(control: Array, f: Array) -> None:
    """Reverse, in place, the curves that start at their end with the worse first objective."""
    backwards = f[:, 0, 0] > f[:, -1, 0]
    control[backwards], f[backwards] = control[backwards, ::-1], f[backwards, ::-1]
