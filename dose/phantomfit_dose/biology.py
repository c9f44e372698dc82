"""Describes how a dose was delivered, and converts it to EQD2 by the linear-quadratic model.

EQD2 is the dose in fractions of 2 Gy that has the same effect.
"""

import re
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from phantomfit_anatomy.grid import Array
from phantomfit_common.errors import InputError

# The values that GEC-ESTRO and EMBRACE II report with.
TARGET_ALPHA_BETA_GY = 10.0
ORGAN_ALPHA_BETA_GY = 3.0
REPAIR_HALF_TIME_H = 1.5

MOST_FRACTIONS, MOST_PULSES, LONGEST_INTERVAL_H = 200, 1000, 168.0

Gy = TypeVar("Gy", float, Array)
Technique = Literal["external", "hdr", "pdr", "seeds", "unstated"]
"""How a dose is given. It is `unstated` where the user gave only a number of fractions."""

DELIVERY_FORMS = "external/25, hdr, hdr/2, pdr/45x1h or seeds"
_TECHNIQUES: dict[str, Technique] = {
    "external": "external",
    "ebrt": "external",
    "hdr": "hdr",
    "pdr": "pdr",
    "seeds": "seeds",
}
_STATEMENT = re.compile(r"([a-z]+)(?:[/:](\d+))?(?:[/:](\d+)[x×](\d+(?:[.,]\d+)?)h?)?")


class Delivery(NamedTuple):
    """A delivery in equal `fractions`, each made of `pulses` that are `interval_h` hours apart."""

    fractions: int = 1
    pulses: int = 1
    interval_h: float = 0.0
    technique: Technique = "hdr"
    repair_half_time_h: float = REPAIR_HALF_TIME_H

    @property
    def has_eqd2(self) -> bool:
        """Whether EQD2 can be computed.

        For seeds it cannot: decay and regrowth are not modelled.
        """
        return self.technique != "seeds"

    def eqd2(self, gy: Gy, alpha_beta: float) -> Gy:
        """Convert the total physical dose D, in Gy, to EQD2 = D · (h · d + α/β) / (2 + α/β).

        Here d is the dose of one pulse, and h is the factor `unrepaired`.
        """
        pulse = gy / (self.fractions * self.pulses)
        return gy * (self.unrepaired * pulse + alpha_beta) / (2 + alpha_beta)

    def eqd2_terms(self, alpha_beta: float) -> tuple[float, float]:
        """Give a and b of EQD2 = a · d + b · d², where d is one fraction's dose."""
        each = self.fractions / (2 + alpha_beta)
        return each * alpha_beta, each * self.unrepaired / self.pulses

    @property
    def unrepaired(self) -> float:
        """The incomplete-repair factor h, for damage that is still unrepaired at later pulses.

        For N pulses at intervals T, h = 1 + (2 / N) · Σ (N − k) · 2^(−k · T / T½), where k runs
        from 1 to N − 1 and T½ is the repair half-time.
        """
        later = np.arange(1, self.pulses)
        left = 2.0 ** (-later * self.interval_h / self.repair_half_time_h)
        return 1 + 2 / self.pulses * float(np.sum((self.pulses - later) * left))

    def __str__(self) -> str:
        if self.technique == "seeds":
            return "a permanent implant of seeds"
        text = "one fraction" if self.fractions == 1 else f"{self.fractions} fractions"
        if self.technique == "unstated":
            return text
        if self.technique == "pdr":
            return f"PDR in {text} of {self.pulses} pulses, {self.interval_h:g} h apart"
        return f"{'external beam' if self.technique == 'external' else 'HDR'} in {text}"


class StatedDelivery(NamedTuple):
    """What the user says of a dose's delivery. Whatever is None comes from the files.

    `pulses` holds the number of pulses in each fraction, and the hours between them.
    """

    technique: Technique | None = None
    fractions: int | None = None
    pulses: tuple[int, float] | None = None


def parse_delivery(text: str) -> StatedDelivery:
    """Read a technique with its fractions or pulses, such as `external/25` or `pdr/2/20x1h`."""
    match = _STATEMENT.fullmatch("".join(text.lower().split()))
    technique = _TECHNIQUES.get(match[1]) if match else None
    if (
        not (match and technique)
        or (technique == "pdr") != bool(match[3])
        or (technique == "external" and not match[2])
        or (technique == "seeds" and match[2])
    ):
        raise InputError(f"{text!r} is no delivery: write it as {DELIVERY_FORMS}")
    pulses = (int(match[3]), float(match[4].replace(",", "."))) if match[3] else None
    stated = StatedDelivery(technique, int(match[2] or 1), pulses)
    count, hours = pulses or (1, 1.0)
    if not (
        1 <= (stated.fractions or 0) <= MOST_FRACTIONS
        and 1 <= count <= MOST_PULSES
        and 0 < hours <= LONGEST_INTERVAL_H
    ):
        raise InputError(
            f"{text!r} is no delivery: it takes 1 to {MOST_FRACTIONS} fractions, of 1 to"
            f" {MOST_PULSES} pulses that are at most {LONGEST_INTERVAL_H:g} h apart"
        )
    return stated
