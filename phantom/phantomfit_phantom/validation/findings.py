"""The levels, limits and findings that make up a verdict."""

from typing import Literal, NamedTuple

import numpy as np

Level = Literal["good", "doubtful", "poor"]
Finding = tuple[Level, str]


class Limit(NamedTuple):
    """The thresholds beyond which a figure is doubtful, and poor. They may rise or fall."""

    doubtful: float
    poor: float

    def level(self, value: float) -> Level:
        """Classify a value as good, doubtful or poor."""
        sign = np.sign(self.poor - self.doubtful)
        if sign * value > sign * self.poor:
            return "poor"
        return "doubtful" if sign * value > sign * self.doubtful else "good"
