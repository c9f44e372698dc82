"""EMBRACE II's planning aims and limits (Pötter et al. 2018, table 4), in Gy of total EQD2."""

import re
from typing import Literal, NamedTuple

from phantomfit_anatomy.case.names import match_hr_ctv, match_organ
from phantomfit_anatomy.readers.structures import Description

Standing = Literal[
    "meets the aim", "above the aim", "within the limit", "misses the aim", "beyond the limit"
]


class Aim(NamedTuple):
    """A target's `figure` should be above `aim_gy`, and an organ's below it.

    An aim that is a range ends at `most_gy`.
    """

    figure: str
    aim_gy: float
    limit_gy: float | None
    above: bool
    most_gy: float | None = None

    def standing(self, gy: float) -> Standing:
        sign = 1 if self.above else -1
        if self.most_gy is not None and gy > self.most_gy:
            return "above the aim"
        if sign * (gy - self.aim_gy) > 0:
            return "meets the aim"
        if self.limit_gy is None:
            return "misses the aim"
        return "within the limit" if sign * (gy - self.limit_gy) > 0 else "beyond the limit"

    def __str__(self) -> str:
        sign = ">" if self.above else "<"
        limit = "" if self.limit_gy is None else f", limit {sign} {self.limit_gy:g}"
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


def role_of(name: str) -> str | None:
    """The key of `AIMS` that a structure's name plainly stands for."""
    regions, letters = [Description(name, None, "region")], re.sub(r"[^a-z]", "", name.lower())
    if match_hr_ctv(regions).sure:
        return "hr-ctv"
    if re.fullmatch(r"irctv|ctvt?ir", letters):
        return "ir-ctv"
    if re.fullmatch(r"(res|residual)?gtvt?(res|residual)?", letters):
        return "gtv"
    organs = ("bladder", "rectum", "sigmoid", "bowel")
    return next((organ for organ in organs if match_organ(organ, regions).sure), None)
