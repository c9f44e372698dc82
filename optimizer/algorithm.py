"""The one interface between an optimization algorithm and whatever evaluates its points."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

BATCH_SIZE = 10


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
