"""EQD2: the dose in fractions of 2 Gy that has the same effect, by the linear-quadratic model."""

from typing import NamedTuple, TypeVar

import numpy as np

from phantomfit_anatomy.grid import Array

# The values that GEC-ESTRO and EMBRACE II report with.
TARGET_ALPHA_BETA_GY = 10.0
ORGAN_ALPHA_BETA_GY = 3.0
REPAIR_HALF_TIME_H = 1.5

Gy = TypeVar("Gy", float, Array)


class Delivery(NamedTuple):
    """A dose is given in equal `fractions`, each of `pulses` that are `interval_h` apart."""

    fractions: int = 1
    pulses: int = 1
    interval_h: float = 0.0

    def eqd2(self, gy: Gy, alpha_beta: float) -> Gy:
        """Of the whole dose D: D · (h · d + α/β) / (2 + α/β), where d is one pulse's share."""
        pulse = gy / (self.fractions * self.pulses)
        return gy * (self.unrepaired * pulse + alpha_beta) / (2 + alpha_beta)

    def eqd2_terms(self, alpha_beta: float) -> tuple[float, float]:
        """a and b of EQD2 = a · d + b · d², where d is one fraction's dose."""
        each = self.fractions / (2 + alpha_beta)
        return each * alpha_beta, each * self.unrepaired / self.pulses

    @property
    def unrepaired(self) -> float:
        """h = 1 + (2 / N) · Σ (N − k) · 2^(−k · T / T½): damage that later pulses still meet."""
        later = np.arange(1, self.pulses)
        left = 2.0 ** (-later * self.interval_h / REPAIR_HALF_TIME_H)
        return 1 + 2 / self.pulses * float(np.sum((self.pulses - later) * left))

    def __str__(self) -> str:
        text = "one fraction" if self.fractions == 1 else f"{self.fractions} fractions"
        if self.pulses == 1:
            return text
        return f"{text} of {self.pulses} pulses, {self.interval_h:g} h apart"
