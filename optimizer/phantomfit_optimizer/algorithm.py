"""The one interface between an optimization algorithm and whatever evaluates its points."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from phantomfit_common.errors import OptionError

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

BATCH_SIZE = 10
# A function that gave no numbers in this many calls is broken, and not just fragile.
MOST_FRUITLESS = 50
# Squared distances between points must stay finite.
LARGEST_BOUND = 1e100
# A variable on a log scale has the coordinate log(value) + LOG_OFFSET. Algorithms and analyses
# recognize their points by exact equality, but only values are stored. Floats near this offset lie
# 2e-13 apart, which is a thousand times the error of exp and log. So converting a value back gives
# exactly the coordinate that it came from.
LOG_OFFSET = 1536.0

# The coordinate of a categorical variable is the index of its choice, from 0.
Kind = Literal["real", "integer", "log-integer", "categorical"]
INTEGERS, CATEGORIES, CONSTRAINTS = "integer variables", "categorical variables", "constraints"


@dataclass(frozen=True)
class Space:
    """A box of d variables, and how many objectives are minimized over it.

    The arrays have shape (d,). The search starts in the initial box, which lies inside the bounds.
    `kinds` is empty if all variables are real. A point is feasible where each of the `constraints`
    further outputs is at most 0.
    """

    lower: Array
    upper: Array
    initial_lower: Array
    initial_upper: Array
    objectives: int
    kinds: tuple[Kind, ...] = ()
    constraints: int = 0

    @classmethod
    def from_bounds(
        cls, bounds: ArrayLike, objectives: int, initial_bounds: ArrayLike | None = None
    ) -> "Space":
        """Make a space of real variables from (low, high) pairs, which are not checked."""
        first = bounds if initial_bounds is None else initial_bounds
        (lower, upper), (low, high) = (np.array(it, np.float64).T.copy() for it in (bounds, first))
        return cls(lower, upper, low, high, objectives)

    @property
    def variables(self) -> int:
        return len(self.lower)

    def to_unit(self, x: Array) -> Array:
        """Scale points so that the initial box is the unit cube. The bounds may lie beyond it."""
        return (x - self.initial_lower) / (self.initial_upper - self.initial_lower)

    def from_unit(self, unit: Array) -> Array:
        """Invert `to_unit`, and clip the points to the bounds."""
        x = self.initial_lower + unit * (self.initial_upper - self.initial_lower)
        return np.clip(x, self.lower, self.upper)

    @property
    def discrete(self) -> NDArray[np.bool_]:
        """A mask (d,) of the integer and categorical variables."""
        return np.array([kind != "real" for kind in self.kinds or ("real",) * self.variables])

    @property
    def needs(self) -> set[str]:
        """The features beyond real variables that an algorithm must handle for this space."""
        needs = {
            CATEGORIES if it == "categorical" else INTEGERS for it in self.kinds if it != "real"
        }
        return needs | ({CONSTRAINTS} if self.constraints else set())

    def rounded(self, x: Array) -> Array:
        """Round points (k, d) inside the bounds to values that the variables can take."""
        x = x.copy()
        for column, kind in enumerate(self.kinds):
            if kind == "log-integer":
                x[:, column] = log_coordinates(np.rint(np.exp(x[:, column] - LOG_OFFSET)))
            elif kind != "real":
                x[:, column] = np.rint(x[:, column]) + 0.0
        return x

    def require_several_objectives(self, algorithm: str) -> None:
        if self.objectives < 2:
            raise OptionError(f"{algorithm} needs at least 2 objectives; parego also handles 1")


def log_coordinates(values: Array) -> Array:
    """Convert values (n,) to their coordinates on a log scale.

    They are converted one by one, since NumPy's logarithm may round differently on another
    processor.
    """
    return np.array([math.log(value) + LOG_OFFSET for value in values.tolist()])


def whole_number(value: object, name: str, *, least: int) -> int:
    """Return `value` as an int, or raise `OptionError` if it is not an integer ≥ `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def checked_range(pair: Any, where: str) -> tuple[float, float]:
    """Check a real variable's (low, high) pair, and return it as floats. Raises `OptionError`."""
    try:
        ends = np.array(pair, dtype=np.float64)
    except (TypeError, ValueError):
        ends = np.empty(0)
    if ends.shape != (2,):
        raise OptionError(f"{where} = {pair!r}: give (low, high) pairs, one for each variable")
    low, high = ends.tolist()
    where = f"{where} = ({low:g}, {high:g})"
    if not (abs(low) <= LARGEST_BOUND and abs(high) <= LARGEST_BOUND):
        raise OptionError(f"{where}: use finite numbers, within ±{LARGEST_BOUND:g}")
    if high - low <= 1e-10 * max(abs(low), abs(high)):
        raise OptionError(f"{where}: high must be clearly above low")
    return low, high


@dataclass(frozen=True)
class History:
    """Every point of a search so far with its result, in the order of proposal.

    `x` is (n, d) and `f` is (n, m). `evaluated` and `pending` are (n,) and never both true; a point
    that is neither was infeasible. Only the evaluated rows of `f` hold numbers; the rest are NaN.
    Points may come from elsewhere: picked by hand, or taken over from an earlier study.

    A point that breaks a constraint is infeasible too. Where the space has c constraints, `outputs`
    (n, m + c) holds the objectives and then the constraints of every point that gave them.
    """

    x: Array
    f: Array
    evaluated: NDArray[np.bool_]
    pending: NDArray[np.bool_]
    outputs: Array | None = None

    @property
    def infeasible(self) -> NDArray[np.bool_]:
        """A mask (n,) of the points that gave no result or broke a constraint."""
        return ~(self.evaluated | self.pending)

    @property
    def returned(self) -> Array:
        """The objectives and then the constraints (n, m + c). Without constraints, this is `f`."""
        return self.f if self.outputs is None else self.outputs

    def __len__(self) -> int:
        return len(self.x)

    def with_pending(self, x: Array | Sequence[Array]) -> "History":
        """Return a history with further points (k, d), which have no result yet."""
        if not len(x):
            return self
        rows = (0, len(x))
        f, outputs = (
            np.pad(it, (rows, (0, 0)), constant_values=np.nan) for it in (self.f, self.returned)
        )
        pending = np.pad(self.pending, rows, constant_values=True)
        return History(np.vstack([self.x, x]), f, np.pad(self.evaluated, rows), pending, outputs)


class Algorithm(Protocol):
    """An optimization algorithm, which proposes the next points from the history so far."""

    def propose(self, history: History, count: int) -> Array:
        """Return up to `count` new points, (k, d), inside the bounds and absent from `history`.

        The result depends only on the arguments and on what the algorithm was created with, so a
        study resumes from its rows alone. State kept between calls is a cache and nothing more.
        No points at all means that the algorithm waits for pending ones; with nothing pending
        there is at least one, unless all variables are discrete and no point is left.
        """
        ...


@runtime_checkable
class UsesGradient(Protocol):
    """An algorithm that can use the objectives' gradients, if the caller has them."""

    def use_gradient(self, gradient: Callable[[Array], ArrayLike]) -> None:
        """Take a function from a point (d,) to its Jacobian (m, d), before the first batch."""
        ...


@runtime_checkable
class HasSolutions(Protocol):
    """An algorithm whose answer is its own set of points, rather than the front."""

    def solutions(self, history: History) -> NDArray[np.intp]:
        """Return the rows of the history that are this method's answer, in its own order."""
        ...
