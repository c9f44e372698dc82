"""Tells from a structure's name which organ, or which part of the vagina-uterus, it is."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from phantomfit_anatomy.organs import ORGAN_TABLE, Part
from phantomfit_anatomy.readers.structures import Description

# In the languages of the organ table.
_UTERINE_WORDS = {
    "uterus": "uterus utero uterine baarmoeder gebarmutter gebaermutter corpus uteri",
    "cervix": "cervix cervice zervix uterocervix",
    "vagina": "vagina vaginal vagin scheide",
}
_WORDS = {name: organ.words for name, organ in ORGAN_TABLE.items()} | _UTERINE_WORDS
_MEANING = {word: meaning for meaning, words in _WORDS.items() for word in words.split()}
# Words that leave the meaning of a name as it is.
_HARMLESS = {"and", "urinary", "o", "oar", "ct", "mr", "mri", "mask", "seg", "label", "structure"}
_HARMLESS |= {"colon", "small", "large", "loop", "loops"}
_NOT_THE_ORGAN = {"gall", "wall", "neck", "prv", "point"}
# Matches words joined by spaces. EMBRACE II writes CTV-T_HR, with T for the primary tumour.
_HIGH_RISK = r"(?:h ?r|high ?risk|haut ?risque|alto ?riesgo)"
_HR_CTV = re.compile(rf"\b(?:{_HIGH_RISK} ?ctv|ctv ?t? ?{_HIGH_RISK})")
_OTHER_VOLUME = re.compile(r"gtv|ptv|\b[il]r ?ctv|ctv ?t? ?[il]r|\b[il]r\b")


class Match(NamedTuple):
    """The structures that seem to make up an organ, and whether that is beyond doubt."""

    likely: list[Description]
    sure: bool


def match_organ(organ: str, regions: Sequence[Description]) -> Match:
    """By anatomical names. A vagina-uterus is sure only if it has a uterus."""
    wanted = set(_UTERINE_WORDS) if organ == "vagina_uterus" else {organ}
    plain, qualified = [], []
    for region in regions:
        words = _words(region.name)
        if parts := _meanings([region]) & wanted:
            if all(word in _HARMLESS or _MEANING.get(word) in parts for word in words):
                plain.append((region, parts))
            elif not _NOT_THE_ORGAN & set(words):
                qualified.append(region)
    named = [part for _, parts in plain for part in parts]
    sure = len(named) == len(set(named)) and bool({organ, "uterus"} & set(named))
    return Match([region for region, _ in plain] or qualified, sure)


def match_hr_ctv(regions: Sequence[Description]) -> Match:
    """The high-risk clinical target volume, and never another of the target volumes."""
    plain, qualified = [], []
    for region in regions:
        text = " ".join(_words(region.name))
        if _HR_CTV.search(text) and not _OTHER_VOLUME.search(text):
            rest = set(_HR_CTV.sub("", text).split())
            if rest <= _HARMLESS:
                plain.append(region)
            elif not rest & _NOT_THE_ORGAN:
                qualified.append(region)
    return Match(plain or qualified, len(plain) == 1)


def match_uterine(scans: Sequence[Sequence[Description]]) -> list[Match]:
    """Each scan's vagina-uterus: a uterus, or else an HR-CTV or a cervix, that all of them have."""
    organs = [match_organ("vagina_uterus", regions) for regions in scans]
    volumes = [match_hr_ctv(regions) for regions in scans]
    if all(match.sure for match in organs):
        if all("vagina" in _meanings(match.likely) for match in organs):
            return organs
        return [Match([r for r in m.likely if _meanings([r]) != {"vagina"}], True) for m in organs]
    if all(match.sure for match in volumes):
        return volumes
    cervices = [match_organ("cervix", regions) for regions in scans]
    if all(match.sure for match in cervices):
        return cervices
    if all(match.likely for match in volumes):
        return volumes
    return [
        organ if organ.sure or not volume.likely else Match(volume.likely, False)
        for organ, volume in zip(organs, volumes, strict=True)
    ]


def named_part(chosen: Sequence[Description]) -> Part | None:
    """How much of the vagina-uterus these structures are together, if their names tell."""
    volumes = [region for region in chosen if match_hr_ctv([region]).likely]
    others = [region for region in chosen if region not in volumes]
    if not others:
        return "hr-ctv" if volumes else None
    if not all(match_organ("vagina_uterus", [region]).likely for region in others):
        return None
    meanings = _meanings(others)
    if "uterus" in meanings:
        return "whole" if "vagina" in meanings else "uterus"
    return None if "vagina" in meanings or volumes else "cervix"


def _meanings(regions: Sequence[Description]) -> set[str]:
    return {_MEANING[word] for r in regions for word in _words(r.name) if word in _MEANING}


def _words(name: str) -> list[str]:
    unaccented = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name))
    # These name the cervix alone, though they hold a word for the uterus.
    text = re.sub(r"uterine[\W_]*cervix|cervix[\W_]*uteri", "cervix", unaccented.lower())
    words = re.findall(r"[a-z]+", text)
    known = "|".join(sorted(_MEANING, key=len, reverse=True))
    # Words that run together, as in VaginaUterus or BladderWall.
    return [part for word in words for part in re.split(f"({known})", word) if part]
