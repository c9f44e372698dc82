"""What a verdict is made of."""

from typing import Literal, NamedTuple

import numpy as np

from phantomfit_anatomy.organs import ORGAN_TABLE

Level = Literal["good", "doubtful", "poor"]
Finding = tuple[Level, str]


class Limit(NamedTuple):
    """Where a figure becomes doubtful, and where poor. It may run either way."""

    doubtful: float
    poor: float

    def level(self, value: float) -> Level:
        sign = np.sign(self.poor - self.doubtful)
        if sign * value > sign * self.poor:
            return "poor"
        return "doubtful" if sign * value > sign * self.doubtful else "good"


def organ_name(organ: str) -> str:
    """An organ's name within a sentence."""
    return ORGAN_TABLE[organ].title.lower()
