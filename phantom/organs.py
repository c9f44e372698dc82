"""The organs that a phantom can have. A new organ is one more row of `ORGAN_TABLE`."""

from collections.abc import Collection
from typing import Literal, NamedTuple


class Organ(NamedTuple):
    """`label` is its number in exported label maps and meshes, and never changes.

    `colour` is one of Okabe and Ito's, which readers with any colour vision can tell apart.
    `words` are what clinics call it. `tets_share` times the case's `tets` is the least number of
    its elements. A `hollow` organ fills and empties, so a change of its volume is no fault. A
    `searched` one is in every case, and its Dice is an objective; the others are optional.
    """

    name: str
    label: int
    title: str
    colour: str
    words: str
    tets_share: float
    hollow: bool = True
    searched: bool = False


# The words are English, Dutch, German, French, Spanish, Italian and Portuguese.
_ROWS = (
    Organ(
        "bladder", 1, "Bladder", "#0072B2",
        "bladder urinarybladder blaas blase harnblase vessie vejiga vescica bexiga",
        tets_share=0.4, searched=True,
    ),
    Organ(
        "vagina_uterus", 2, "Vagina-uterus", "#D55E00",
        "",  # It is drawn in parts, each with names of its own.
        tets_share=0.6, hollow=False, searched=True,
    ),
    Organ(
        "rectum", 3, "Rectum", "#009E73",
        "rectum rektum recto retto reto endeldarm enddarm mastdarm anorectum",
        tets_share=0.4,
    ),
    Organ(
        "sigmoid", 4, "Sigmoid", "#CC79A7",
        "sigmoid sigmoide sigmoides sigma sigmoideum",
        tets_share=0.4,
    ),
    Organ(
        "bowel", 5, "Bowel", "#E69F00",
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


def in_order(names: Collection[str]) -> tuple[str, ...]:
    """These organs, by rising label."""
    return tuple(name for name in ORGAN_TABLE if name in names)
