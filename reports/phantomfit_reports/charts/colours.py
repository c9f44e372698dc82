"""The colours in which a course's structures are drawn on a scan."""

from phantomfit_anatomy.organs import ORGAN_TABLE

_COLOURS_ON_DARK = {name: organ.colour_on_dark for name, organ in ORGAN_TABLE.items()} | {
    "hr-ctv": ORGAN_TABLE["vagina_uterus"].colour_on_dark,
    "ir-ctv": "#f0e442",
    "gtv": "#ffffff",
    "uterus": "#f5b7d5",
    "cervix": "#f5cfa0",
}


def colour_on_dark(role: str | None) -> str:
    """Return the colour of a structure with this role, for a dark background."""
    return _COLOURS_ON_DARK[role or ""]
