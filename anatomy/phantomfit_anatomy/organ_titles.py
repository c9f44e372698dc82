"""What a clinic calls the organs of one case."""

from phantomfit_anatomy.organs import ORGAN_TABLE, Part

_PART_TITLES: dict[Part | None, str] = {"hr-ctv": "HR-CTV", "cervix": "Cervix", "uterus": "Uterus"}


def organ_title(organ: str, part: Part | None) -> str:
    """Return an organ's title. The vagina-uterus is named after the `part` that was drawn."""
    title = ORGAN_TABLE[organ].title
    return _PART_TITLES.get(part, title) if organ == "vagina_uterus" else title
