"""EMBRACE II's planning aims and limits (Pötter et al. 2018, table 4), in Gy of total EQD2."""

import re
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from phantomfit_dose.plan import DosePoint

Standing = Literal[
    "meets the aim", "above the aim", "within the limit", "misses the aim", "beyond the limit"
]
_WORST_FIRST: tuple[Standing, ...] = (
    "beyond the limit",
    "misses the aim",
    "within the limit",
    "above the aim",
    "meets the aim",
)


class Aim(NamedTuple):
    """A planning aim: a target's `figure` should be above `aim_gy`, and an organ's below it.

    An aim that is a range ends at `most_gy`. `limit_gy` is the hard limit, where there is one.
    """

    figure: str
    aim_gy: float
    limit_gy: float | None
    above: bool
    most_gy: float | None = None

    def standing(self, gy: float) -> Standing:
        """Classify a figure, in Gy of EQD2, against the aim and the hard limit."""
        sign = 1 if self.above else -1
        if self.most_gy is not None and gy > self.most_gy:
            return "above the aim"
        if sign * (gy - self.aim_gy) > 0:
            return "meets the aim"
        if self.limit_gy is None:
            return "misses the aim"
        return "within the limit" if sign * (gy - self.limit_gy) > 0 else "beyond the limit"

    def worst_standing(self, figures_gy: Iterable[float | None]) -> Standing | None:
        """Return the worst standing among the figures that are known, or None if none is."""
        standings = (self.standing(gy) for gy in figures_gy if gy is not None)
        return min(standings, key=_WORST_FIRST.index, default=None)

    def in_words(self, standing: Standing) -> str:
        """Word a standing for the user. For a target, the hard limit is called a minimum."""
        if standing == "beyond the limit":
            return "below the minimum" if self.above else "above the limit"
        if standing == "within the limit":
            return f"misses the aim, {'above the minimum' if self.above else 'within the limit'}"
        return "above the aim's range" if standing == "above the aim" else standing

    def __str__(self) -> str:
        sign, word = (">", "minimum") if self.above else ("<", "limit")
        limit = "" if self.limit_gy is None else f", {word} {self.limit_gy:g}"
        if self.most_gy is not None:
            return f"{self.aim_gy:g} to {self.most_gy:g}{limit}"
        return f"{sign} {self.aim_gy:g}{limit}"


AIMS = {
    "hr-ctv": (Aim("D90", 90, 85, above=True, most_gy=95), Aim("D98", 75, None, above=True)),
    "gtv": (Aim("D98", 95, 90, above=True),),
    "ir-ctv": (Aim("D98", 60, None, above=True),),
    "bladder": (Aim("D2cc", 80, 90, above=False),),
    "rectum": (Aim("D2cc", 65, 75, above=False),),
    "sigmoid": (Aim("D2cc", 70, 75, above=False),),
    "bowel": (Aim("D2cc", 70, 75, above=False),),
}
"""The aims of each structure, by its role."""


class PointAim(NamedTuple):
    """The aim for a plan's dose points that have one of `names`."""

    title: str
    names: tuple[str, ...]
    aim: Aim


POINT_AIMS = {
    "point-a": PointAim("Point A", ("point a", "pt a", "a"), Aim("D", 65, None, above=True)),
    "recto-vaginal-point": PointAim(
        "Recto-vaginal point",
        (
            *("recto-vaginal point", "recto-vaginal", "rv point", "rvp", "icru rv"),
            *("icru recto-vaginal point", "icru recto-vaginal"),
            *("icru rectum", "icru rectal point", "rectum point"),
        ),
        Aim("D", 65, 75, above=False),
    ),
}

SIDES = {"l", "r", "lt", "rt", "left", "right", "links", "rechts"}


def points_named(names: Sequence[str], points: Sequence[DosePoint]) -> list[DosePoint]:
    """Try each of `names` in turn, and return the dose points of the first that has a match.

    Letter case, punctuation, words for left and right, and a final 1 or 2 are ignored.
    """

    def letters(name: str) -> str:
        words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
        return "".join(word for word in words if word not in SIDES)

    for name in map(letters, names):
        spellings = {name + ending for ending in ("", "1", "2", *SIDES)}
        if found := [point for point in points if letters(point.name) in spellings]:
            return found
    return []
