"""Holds the state of a search, which `minimize` and `Optimizer` share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from phantomfit.minimizing.layout import Layout, Point
from phantomfit.minimizing.result import Result, Stop
from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import Array, HasSolutions, UsesGradient, whole_number
from phantomfit_optimizer.axis import space_of
from phantomfit_optimizer.design import unseen
from phantomfit_optimizer.growing_history import Record
from phantomfit_optimizer.registry import create_algorithm


class ShapeError(OptionError):
    """The function returned something other than one number for each output."""


class Search:
    """Holds an algorithm and all its evaluations so far.

    It works in coordinates, which `layout` turns into the user's points.
    """

    def __init__(
        self,
        layout: Layout,
        *,
        objectives: int,
        constraints: int,
        budget: int,
        seed: int,
        algorithm: str,
        options: Mapping[str, Any] | None,
        guess: Point | Sequence[Point] | None,
        resume: Result | None,
    ) -> None:
        self.layout, self.budget, self._name = layout, budget, algorithm
        self.space = space = space_of(
            layout.axes,
            whole_number(objectives, "objectives", least=1),
            whole_number(constraints, "constraints", least=0),
        )
        self._algorithm = create_algorithm(
            algorithm, space, budget=budget, seed=seed, options=options
        )
        self.record = Record(space)
        self.errors: dict[int, str] = {}
        guesses = [layout.coordinates(it, "guess") for it in _listed(guess)]
        self._guesses = np.reshape(guesses, (-1, space.variables))
        if resume is not None:
            self._take_over(resume)

    def use_gradient(self, gradient: Callable[[Point], ArrayLike]) -> None:
        """Give the algorithm the user's gradient. Raises `OptionError` if it uses none."""
        if not callable(gradient):
            raise OptionError(f"gradient must be callable, not {type(gradient).__name__}")
        if not isinstance(self._algorithm, UsesGradient):
            raise OptionError(f"{self._name} does not use gradients: choose uhv-adam or uhv-hybrid")

        def slopes(x: Array) -> Array:
            jacobian = gradient(self.layout.points(x[None])[0])
            return self.layout.slopes(x, np.asarray(jacobian, dtype=np.float64))

        self._algorithm.use_gradient(slopes)

    def propose(self, count: int, pending: Sequence[Array] = ()) -> Array:
        """Propose up to `count` new points (k, d) within the budget, the user's guesses first."""
        history = self.record.history.with_pending(pending)
        count = max(min(count, self.budget - len(history)), 0)
        first = unseen(self._guesses, history.x)[:count] if len(self._guesses) else self._guesses
        if len(first) == count:
            return first
        rest = self._algorithm.propose(history.with_pending(first), count - len(first))
        return np.vstack([first, rest]) if len(first) else rest

    def checked(self, returned: object) -> Array:
        """Convert what the function returned into outputs (m + c,). Raises `ShapeError`."""
        m, c = self.space.objectives, self.space.constraints
        try:
            values = np.asarray(np.nan if returned is None else returned, dtype=np.float64).ravel()
        except (TypeError, ValueError):
            raise ShapeError(f"the function must return numbers, not {returned!r}") from None
        if len(values) == 1 and not np.isfinite(values[0]):
            return np.full(m + c, np.nan)
        if len(values) != m + c:
            wanted = f"objectives={m}" + (f" and constraints={c}" if c else "")
            raise ShapeError(f"the function returned {len(values)} values, but {wanted}")
        return values

    def result(self, stopped: Stop | None = None, *, solved: bool = False) -> Result:
        """Make a `Result` of the evaluations so far.

        With `solved`, it includes the algorithm's own choice of solutions, if it makes one.
        """
        history, algorithm = self.record.history, self._algorithm
        rows = (
            algorithm.solutions(history) if solved and isinstance(algorithm, HasSolutions) else None
        )
        return Result(
            self.layout.values(history.x),
            history.f.copy(),
            dict(self.errors),
            stopped == "interrupted",
            rows,
            outputs=history.returned.copy() if self.space.constraints else None,
            names=self.layout.names,
            stopped=stopped,
        )

    def _take_over(self, earlier: Result) -> None:
        """Record an earlier result's evaluations. Raises `OptionError` if they do not match."""
        what, space, names = "the result to resume", self.space, self.layout.names
        if not isinstance(earlier, Result):
            raise OptionError(f"resume takes a Result, not {type(earlier).__name__}")
        x = earlier.x if isinstance(earlier.x, np.ndarray) else np.array(earlier.x, dtype=object)
        f = np.asarray(earlier.f, dtype=np.float64)
        if x.shape[1:] != (len(names),) or f.shape != (len(x), space.objectives):
            raise OptionError(f"{what} has other variables or objectives")
        outputs = f if earlier.outputs is None else np.asarray(earlier.outputs, dtype=np.float64)
        if outputs.shape != (len(x), space.objectives + space.constraints):
            raise OptionError(f"{what} has other constraints")
        numbered = tuple(f"x{k + 1}" for k in range(len(names)))
        if earlier.names not in ((), numbered, names) and names != numbered:
            raise OptionError(f"{what} has the variables {', '.join(earlier.names)}")
        self.errors |= earlier.errors
        for point, values in zip(x.tolist(), outputs, strict=True):
            self.record.append(self.layout.coordinates(point, what, inside=False), values)


def _listed(guess: Point | Sequence[Point] | None) -> Sequence[Point]:
    """Turn one point, several points or None into a sequence of points."""
    if guess is None:
        return []
    several = isinstance(guess, Sequence | np.ndarray) and all(
        isinstance(it, Mapping | list | tuple | np.ndarray) for it in guess
    )
    return guess if several else [guess]
