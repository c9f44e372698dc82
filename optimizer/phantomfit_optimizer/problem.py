"""A test problem: what to minimize, and what the right answer is."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from phantomfit_common.errors import OptionError
from phantomfit_optimizer.algorithm import Array, Space


@dataclass(frozen=True)
class Problem:
    """A test problem, whose `evaluate` maps a point (d,) to its objectives (m,).

    NaN objectives mean that the point is infeasible. `reference_point` (m,) bounds the hypervolume.
    Where they are known, `make_front` samples the Pareto front (k, m), and `make_set` the Pareto
    set (k, d).
    """

    name: str
    space: Space
    evaluate: Callable[[Array], Array]
    reference_point: Array
    make_front: Callable[[], Array] | None = None
    make_set: Callable[[], Array] | None = None

    @cached_property
    def reference_front(self) -> Array | None:
        return None if self.make_front is None else self.make_front()

    @property
    def close_reference_point(self) -> Array:
        """A reference point a tenth of the front's extent beyond it, if the front is known."""
        if (front := self.reference_front) is None:
            return self.reference_point
        return np.asarray(front.max(axis=0) + np.ptp(front, axis=0) / 10)

    @cached_property
    def reference_set(self) -> Array | None:
        return None if self.make_set is None else self.make_set()


# A factory builds a problem from its numbers of variables and of objectives. None asks for the
# problem's usual number.
Factory = Callable[[int | None, int | None], Problem]


def variable_count(name: str, variables: int | None, *, usual: int = 10, least: int = 2) -> int:
    """Choose the number of variables that a factory should use. Raises `OptionError`."""
    if variables is not None and variables < least:
        raise OptionError(f"{name} needs at least {least} variables, not {variables}")
    return max(usual, least) if variables is None else variables
