"""Gene-pool optimal mixing (Maree 6.2.2): vary some genes at a time, and keep what improves."""

from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from phantomfit_optimizer.algorithm import Array, Indices, Space
from phantomfit_optimizer.mamalgam import SELECTED_SHARE
from phantomfit_optimizer.sets.mixture import Mixture, selection_size

Value = TypeVar("Value")
Step = Generator[Array, Array, Value]
Subset = tuple[int, ...]

# Relative to the size of a number, differences below this are rounding.
ROUNDING = 1e-13


def better(a: Array, b: Array) -> NDArray[np.bool_]:
    """Mark the scores (..., 2) of `a` that beat those of `b`, comparing violations first."""
    return np.asarray(
        (a[..., 0] < b[..., 0]) | ((a[..., 0] == b[..., 0]) & (a[..., 1] < b[..., 1]))
    )


def evaluate(x: Array) -> Step[Array]:
    """Yield points (..., d) for evaluation, and return their objectives (..., m)."""
    f = yield x.reshape(-1, x.shape[-1])
    return f.reshape(*x.shape[:-1], f.shape[1])


def guideline_size(variables: int) -> int:
    """Return AMaLGaM's population size for separable problems (table 4.1), but at least 20."""
    return max(int(10 * variables**0.5), 20)


class Population:
    """N individuals, each of several points: `genes` is (N, blocks, d) and `f` is (N, p, m).

    `judge` maps `f` to scores (N, 2). Here each block is one point, so a change to some blocks
    costs only their evaluations.
    """

    def __init__(
        self,
        space: Space,
        genes: Array,
        f: Array,
        judge: Callable[[Array], Array],
        rng: np.random.Generator,
    ) -> None:
        self.space, self.genes, self.f, self.judge, self.rng = space, genes, f, judge, rng
        self.scores = judge(f)
        self.evaluations = 0
        self._models: dict[Subset, Mixture] = {}
        self._stalls = np.zeros(len(genes), np.int64)
        self._mean: Array | None = None

    @property
    def order(self) -> Indices:
        """The indices of the individuals, best first."""
        return np.lexsort((self.scores[:, 1], self.scores[:, 0]))

    @property
    def converged(self) -> bool:
        """Whether all the models have collapsed, or the best individuals all score alike."""
        selected = self.scores[self.order[: selection_size(len(self.scores))]]
        alike = np.ptp(selected, axis=0) <= ROUNDING * np.abs(selected[0])
        frozen = [model.multipliers.max() < 1e-10 for model in self._models.values()]
        return bool(frozen) and (all(frozen) or bool(alike.all()))

    def generation(self, subsets: Sequence[Subset]) -> Step[None]:
        """Mix each subset of blocks, apply the mean shift, and force stalled ones to improve."""
        before = self.scores.copy()
        self._models = {it: self._models.get(it) or self._new_model(it) for it in subsets}
        for index in self.rng.permutation(len(subsets)):
            yield from self._mix(subsets[index])
        yield from self._shift()
        self._stalls = np.where(better(self.scores, before), 0, self._stalls + 1)
        yield from self._force_improvements()

    def express(self, genes: Array, f: Array, blocks: list[int]) -> Step[None]:
        """Bring `f` up to date, in place, with `genes` whose `blocks` have changed."""
        f[:, blocks] = yield from evaluate(genes[:, blocks])
        self.evaluations += len(genes) * len(blocks)

    def _new_model(self, subset: Subset) -> Mixture:
        return Mixture(*(np.tile(it, len(subset)) for it in (self.space.lower, self.space.upper)))

    def _mix(self, subset: Subset) -> Step[None]:
        """Resample one subset of blocks in all individuals but the best, and keep improvements."""
        model, order = self._models[subset], self.order
        values = self.genes[:, subset].reshape(len(order), -1)
        model.fit(values, order[None, : selection_size(len(order))])
        sample = model.sample(len(order) - 1, self.rng, centre=values[order[:1]])
        rows, elite = self.rng.permutation(order[1:]), self.scores[order[0]].copy()
        yield from self._offer(rows, list(subset), sample.reshape(len(rows), len(subset), -1))
        model.adapt(sample, better(self.scores[rows], elite))

    def _shift(self) -> Step[None]:
        """Move a few whole individuals the way that the selection has moved."""
        order = self.order
        previous, self._mean = self._mean, self.genes[order[: selection_size(len(order))]].mean(0)
        if previous is not None:
            rows = self.rng.permutation(order[1:])[: max(int(SELECTED_SHARE / 2 * len(order)), 1)]
            moved = self.genes[rows] + 2 * (self._mean - previous)
            yield from self._offer(rows, list(range(moved.shape[1])), moved)

    def _force_improvements(self) -> Step[None]:
        """Draw long-stalled individuals to the best one until they improve, or become it."""
        best, blocks = self.order[0], list(range(self.genes.shape[1]))
        self._stalls[best] = 0
        rows = np.flatnonzero(self._stalls > 25 + self.space.variables)
        self._stalls[rows] = 0
        for own_share in (0.5, 0.25, 0.125, 0.0):
            if len(rows):
                blend = own_share * self.genes[rows] + (1 - own_share) * self.genes[best]
                rows = rows[~(yield from self._offer(rows, blocks, blend))]

    def _offer(self, rows: Indices, blocks: list[int], values: Array) -> Step[NDArray[np.bool_]]:
        """Try `values` (k, blocks, d) in the individuals `rows`. Returns which kept them."""
        genes, f = self.genes[rows], self.f[rows]
        genes[:, blocks] = np.clip(values, self.space.lower, self.space.upper)
        yield from self.express(genes, f, blocks)
        scores = self.judge(f)
        kept = better(scores, self.scores[rows])
        rows = rows[kept]
        self.genes[rows], self.f[rows], self.scores[rows] = genes[kept], f[kept], scores[kept]
        return kept
