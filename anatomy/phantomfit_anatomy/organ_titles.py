"""What a clinic calls the organs of one case."""

from collections.abc import Mapping

from phantomfit_anatomy.organs import ORGAN_TABLE, Part

_PART_TITLES: dict[Part | None, str] = {"hr-ctv": "HR-CTV", "cervix": "Cervix", "uterus": "Uterus"}


def organ_title(organ: str, part: Part | None) -> str:
    """Return an organ's title. The vagina-uterus is named after the `part` that was drawn."""
    title = ORGAN_TABLE[organ].title
    return _PART_TITLES.get(part, title) if organ == "vagina_uterus" else title


def organ_name(organ: str, part: Part | None) -> str:
    """Give an organ's title as it stands within a sentence, such as "bladder" or "HR-CTV"."""
    title = organ_title(organ, part)
    return title if title.isupper() else title.lower()


def dice_text(dice: Mapping[str, float | None], part: Part | None) -> str:
    """List the organs with their Dice scores, as in "bladder 0.883, HR-CTV 0.938"."""
    return ", ".join(f"{organ_name(organ, part)} {it or 0:.3f}" for organ, it in dice.items())
