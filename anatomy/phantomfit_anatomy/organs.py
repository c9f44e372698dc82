"""The organs that a phantom can have. A new organ is one more row of `ORGAN_TABLE`."""

from collections.abc import Collection
from typing import Literal, NamedTuple


class Organ(NamedTuple):
    """The fixed facts about one kind of organ.

    `label` is its number in exported label maps and meshes, and never changes.

    `colour` and `colour_on_dark` are for a white and a dark ground; a test holds each set apart
    for readers with any colour vision.
    `words` are what clinics call it. `tets_share` times the case's `tets` is the least number of
    its elements. A `hollow` organ fills and empties, so a change of its volume is no fault. A
    `searched` one is in every case, and its Dice is an objective; the others are optional.
    """

    name: str
    label: int
    title: str
    colour: str
    colour_on_dark: str
    words: str
    tets_share: float
    hollow: bool = True
    searched: bool = False


# The words are English, Dutch, German, French, Spanish, Italian and Portuguese.
_ROWS = (
    Organ(
        "bladder", 1, "Bladder", "#0072B2", "#56B4E9",
        "bladder urinarybladder blaas blase harnblase vessie vejiga vescica bexiga",
        tets_share=0.4, searched=True,
    ),
    Organ(
        "vagina_uterus", 2, "Vagina-uterus", "#D55E00", "#F5913E",
        "",  # It is drawn in parts, each with names of its own.
        tets_share=0.6, hollow=False, searched=True,
    ),
    Organ(
        "rectum", 3, "Rectum", "#009E73", "#179788",
        "rectum rektum recto retto reto endeldarm enddarm mastdarm anorectum",
        tets_share=0.4,
    ),
    Organ(
        "sigmoid", 4, "Sigmoid", "#CC79A7", "#D1A0B3",
        "sigmoid sigmoide sigmoides sigma sigmoideum",
        tets_share=0.4,
    ),
    Organ(
        "bowel", 5, "Bowel", "#6B4A14", "#AE732D",
        "bowel bowels intestine intestin intestino darm darmen dunndarm duenndarm grele",
        tets_share=0.4,
    ),
)  # fmt: skip
ORGAN_TABLE = {organ.name: organ for organ in _ROWS}

Part = Literal["hr-ctv", "cervix", "uterus", "whole"]
"""How much of the vagina-uterus was drawn."""
PARTS: dict[Part, str] = {
    "hr-ctv": "an HR-CTV",
    "cervix": "a cervix",
    "uterus": "a uterus without the vagina",
    "whole": "the whole vagina-uterus",
}


def part_text(part: Part, *, given: bool) -> str:
    """Say in a sentence which part a phantom has, and whether its case file said so."""
    if given:
        return f"The phantom has {PARTS[part]}."
    return f"The phantom has {PARTS[part]}, to judge by its shape; phantom.part overrules that."


def in_order(names: Collection[str]) -> tuple[str, ...]:
    """Sort organ names by their labels, dropping any that is not in `ORGAN_TABLE`."""
    return tuple(name for name in ORGAN_TABLE if name in names)
