"""Offers ask and tell in this process, for evaluations that `minimize` cannot call."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from numpy.typing import ArrayLike

from phantomfit.minimizing.layout import Layout, Point
from phantomfit.minimizing.result import Result
from phantomfit.minimizing.search import Search
from phantomfit.minimizing.variables import Variables
from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import BATCH_SIZE, Array, whole_number
from phantomfit_optimizer.design import point_key, unseen
from phantomfit_optimizer.registry import DEFAULT_ALGORITHM


class Optimizer:
    """Proposes points as [`minimize`][phantomfit.minimize] does, and leaves evaluating to you.

    If you ask for whole batches and tell them in the same order, it gives the same points as
    `minimize`.

    Args:
        bounds: A (low, high) pair, `Real`, `Integer`, `Categorical` or `Fixed` for each variable.
            Points are arrays if this is a list, and dicts if it is a dict.
        objectives: The number of values to minimize.
        budget: The most points to propose.
        seed: The random seed.
        algorithm: The optimizer's name.
        options: The algorithm's options, by name.
        initial_bounds: A (low, high) pair for each variable, within which the search starts.
        constraints: How many values you tell after the objectives. A point is feasible where each
            is at most 0.
        guess: A point, or a list of points, to propose first.
        resume: A result to carry on from. Its evaluations count towards the budget.

    Example:
        ```python
        optimizer = Optimizer([(-5, 5)] * 2, objectives=2, budget=30)
        while points := optimizer.ask():
            for x in points:
                optimizer.tell(x, [x @ x, (x - 1) @ (x - 1)])
        print(optimizer.result.front.f)
        ```
    """

    def __init__(
        self,
        bounds: ArrayLike | Variables,
        objectives: int = 2,
        budget: int = 1000,
        seed: int = 0,
        algorithm: str = DEFAULT_ALGORITHM,
        options: Mapping[str, Any] | None = None,
        initial_bounds: ArrayLike | Mapping[str, tuple[float, float]] | None = None,
        *,
        constraints: int = 0,
        guess: Point | Sequence[Point] | None = None,
        resume: Result | None = None,
    ) -> None:
        self._search = Search(
            Layout(bounds, initial_bounds),
            objectives=objectives,
            constraints=constraints,
            budget=budget,
            seed=seed,
            algorithm=algorithm,
            options=options,
            guess=guess,
            resume=resume,
        )
        self._pending: dict[bytes, Array] = {}
        self._told_rounded: list[Array] = []

    def ask(self, count: int | None = None) -> list[Point]:
        """Propose new points. You may ask again before you have told their values.

        Args:
            count: The number of points. The default is the next batch, of up to ten.

        Returns:
            The points. There are fewer, or none, once the budget or the space is used up, or while
                the algorithm must wait for points that it has handed out.
        """
        if count is None:
            return self._next(BATCH_SIZE)
        count, points = whole_number(count, "count", least=1), list[Point]()
        while more := self._next(count - len(points)):
            points += more
        return points

    def _next(self, count: int) -> list[Point]:
        x = self._search.propose(count, list(self._pending.values()))
        self._pending |= {point_key(row): row for row in x}
        return self._search.layout.points(x)

    def tell(self, point: Point, values: ArrayLike | None) -> None:
        """Record a point's values. Bad arguments raise `OptionError`, and change nothing.

        Args:
            point: A point from `ask`, or one of your own. One that was only rounded on its way, as
                in a text file, counts as the point that was asked for.
            values: Its objectives, followed by its constraints. None or NaN marks it as infeasible.
        """
        search, outputs = self._search, self._search.checked(values)
        x = self._coordinates(point)
        asked = self._pending.pop(point_key(x), None) is not None
        if not asked and not len(unseen(x[None], search.record.history.x)):
            raise OptionError("this point has been told already")
        search.record.append(x, outputs)

    def _coordinates(self, point: Point) -> Array:
        """Give the point's coordinates, or those of the asked point that it was rounded from."""
        layout = self._search.layout
        # Rounding may have taken it just outside its range.
        with suppress(OptionError):
            if point_key(x := layout.coordinates(point, "the point")) in self._pending:
                return x
        if (asked := layout.unrounded(point, list(self._pending.values()))) is not None:
            self._told_rounded.append(asked)
            return asked
        told = layout.unrounded(point, self._told_rounded)
        return layout.coordinates(point, "the point") if told is None else told

    @property
    def pending(self) -> list[Point]:
        """The points that were asked for and not told yet."""
        return [self._search.layout.points(x[None])[0] for x in self._pending.values()]

    @property
    def result(self) -> Result:
        """The `Result` of all the points that have been told so far."""
        return self._search.result(solved=not self._pending)
