"""Converts between a variable's values and the coordinate in which algorithms search it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phantomfit_optimizer.algorithm import LOG_OFFSET, Kind, Space

# Below this ratio of high to low, a log scale is practically linear, and its coordinates would be
# too coarse.
LEAST_LOG_RATIO = 1.001
# Up to here, neighbouring whole numbers have different coordinates: on a linear and a log scale.
LARGEST_INTEGER, LARGEST_LOG_INTEGER = 10**15, 10**11
MOST_CHOICES = 100


class Axis(NamedTuple):
    """The range and kind of a variable that is not fixed.

    The value of a categorical variable is the index of its choice, from 0.
    """

    low: float
    high: float
    initial_low: float
    initial_high: float
    log: bool = False
    integer: bool = False
    categorical: bool = False

    @property
    def kind(self) -> Kind:
        if self.categorical:
            return "categorical"
        return ("log-integer" if self.log else "integer") if self.integer else "real"

    def coordinate(self, value: float) -> float:
        """Convert a value to the coordinate in which it is searched."""
        return math.log(value) + LOG_OFFSET if self.log else value

    def value(self, coordinate: float) -> float:
        """Convert a coordinate back to a value, exactly at the bounds."""
        if not self.log:
            return coordinate
        for end in (self.low, self.high):
            if coordinate == self.coordinate(end):
                return end
        value = math.exp(coordinate - LOG_OFFSET)
        return float(round(value)) if self.integer else value


def range_fault(low: float, high: float, *, log: bool, integer: bool) -> str | None:
    """Say why a variable of this kind cannot have this range, or return None if it can."""
    if low > high:
        return f"the range {low:g} to {high:g} runs backwards"
    if log and low <= 0:
        return f"a log scale needs a range above 0, but it starts at {low:g}"
    most = LARGEST_LOG_INTEGER if log else LARGEST_INTEGER
    if integer and not all(abs(end) <= most and end == round(end) for end in (low, high)):
        return f"an integer's range needs whole numbers within ±{most:g}, not {low:g} to {high:g}"
    return None


def space_of(axes: Sequence[Axis], objectives: int, constraints: int = 0) -> Space:
    """Build the search space of these variables, in their coordinates."""
    box = np.array([[it.coordinate(end) for end in it[:4]] for it in axes], dtype=np.float64).T
    lower, upper, initial_lower, initial_upper = map(np.ascontiguousarray, box)
    kinds = tuple(it.kind for it in axes)
    kinds = kinds if set(kinds) != {"real"} else ()
    return Space(lower, upper, initial_lower, initial_upper, objectives, kinds, constraints)
