"""The one interface between an optimization algorithm and whatever evaluates its points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from phantomfit_common.errors import OptionError

Array = NDArray[np.float64]
Indices = NDArray[np.int64]

BATCH_SIZE = 10
# Squared distances between points must stay finite.
LARGEST_BOUND = 1e100


@dataclass(frozen=True)
class Space:
    """A box of d variables, and how many objectives are minimized over it.

    The arrays have shape (d,). The search starts in the initial box, which lies inside the bounds.
    """

    lower: Array
    upper: Array
    initial_lower: Array
    initial_upper: Array
    objectives: int

    @classmethod
    def from_bounds(
        cls, bounds: ArrayLike, objectives: int, initial_bounds: ArrayLike | None = None
    ) -> "Space":
        """A space from (low, high) pairs. Raises `OptionError`."""
        lower, upper = _box(bounds, "bounds")
        low, high = (
            (lower, upper) if initial_bounds is None else _box(initial_bounds, "initial_bounds")
        )
        if len(low) != len(lower):
            raise OptionError(f"initial_bounds has {len(low)} pairs, but bounds has {len(lower)}")
        if (low < lower).any() or (high > upper).any():
            raise OptionError("initial_bounds must lie inside bounds")
        return cls(lower, upper, low, high, whole_number(objectives, "objectives", least=1))

    @property
    def variables(self) -> int:
        return len(self.lower)

    def to_unit(self, x: Array) -> Array:
        """Coordinates in which the initial box is the unit cube. The bounds may lie beyond it."""
        return (x - self.initial_lower) / (self.initial_upper - self.initial_lower)

    def from_unit(self, unit: Array) -> Array:
        """The inverse of `to_unit`, clipped to the bounds."""
        x = self.initial_lower + unit * (self.initial_upper - self.initial_lower)
        return np.clip(x, self.lower, self.upper)

    def require_several_objectives(self, algorithm: str) -> None:
        if self.objectives < 2:
            raise OptionError(f"{algorithm} needs at least 2 objectives; parego also handles 1")


def whole_number(value: object, name: str, *, least: int) -> int:
    """`value` as an int. Raises `OptionError`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def _box(bounds: ArrayLike, name: str) -> tuple[Array, Array]:
    malformed = OptionError(f"{name} must be a list of (low, high) pairs, one for each variable")
    try:
        pairs = np.array(bounds, dtype=np.float64)
    except (TypeError, ValueError):
        raise malformed from None
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise malformed
    for index, (low, high) in enumerate(pairs):
        where = f"{name}[{index}] = ({low:g}, {high:g})"
        if not (abs(low) <= LARGEST_BOUND and abs(high) <= LARGEST_BOUND):
            raise OptionError(f"{where}: use finite numbers, within ±{LARGEST_BOUND:g}")
        if high - low <= 1e-10 * max(abs(low), abs(high)):
            raise OptionError(f"{where}: high must be clearly above low")
    return pairs[:, 0].copy(), pairs[:, 1].copy()


@dataclass(frozen=True)
class History:
    """Every point so far, in the order of proposal.

    `x` is (n, d) and `f` is (n, m). `evaluated` and `pending` are (n,) and never both true; a point
    that is neither was infeasible. Only the evaluated rows of `f` hold numbers; the rest are NaN.
    Points may come from elsewhere: picked by hand, or taken over from an earlier study.
    """

    x: Array
    f: Array
    evaluated: NDArray[np.bool_]
    pending: NDArray[np.bool_]

    @property
    def infeasible(self) -> NDArray[np.bool_]:
        return ~(self.evaluated | self.pending)

    def __len__(self) -> int:
        return len(self.x)


class Algorithm(Protocol):
    def propose(self, history: History, count: int) -> Array:
        """Return up to `count` new points, (k, d), inside the bounds and absent from `history`.

        The result depends only on the arguments and on what the algorithm was created with, so a
        study resumes from its rows alone. State kept between calls is a cache and nothing more.
        No points at all means that the algorithm waits for pending ones; with nothing pending
        there is at least one.
        """
        ...


@runtime_checkable
class UsesGradient(Protocol):
    def use_gradient(self, gradient: Callable[[Array], ArrayLike]) -> None:
        """Before the first batch: take a function from a point (d,) to its Jacobian (m, d)."""
        ...


@runtime_checkable
class HasSolutions(Protocol):
    def solutions(self, history: History) -> NDArray[np.intp]:
        """The rows that are this method's own answer, in its order, where that is not the front."""
        ...
