"""Reads a structure's name as clinics write it, by TG-263's rules, EMBRACE's, or their own."""

import re
import unicodedata
from enum import IntEnum
from typing import NamedTuple

from phantomfit_anatomy.organs import ORGAN_TABLE

TARGET_VOLUMES = {"hr-ctv": "HR-CTV", "ir-ctv": "IR-CTV", "gtv": "GTV"}
UTERINE_PARTS = ("uterus", "cervix", "vagina")

# The words are in the languages of the organ table.
_SITE_WORDS = {name: organ.words for name, organ in ORGAN_TABLE.items() if organ.words} | {
    "uterus": "uterus utero uterine baarmoeder gebarmutter gebaermutter corpus uteri",
    "cervix": "cervix cervice zervix uterocervix",
    "vagina": "vagina vaginal vagin scheide",
    "urethra": "urethra urethral uretra uretre harnrohre harnroehre",
    "prostate": "prostate prostaat prostata",
    "vesicles": "vesicles vesicle vesiculae seminalves samenblasen samenblase zaadblaasjes",
    "bones": "bones bone knochen botten",
    "body": "body external korper koerper",
}
ROLES = TARGET_VOLUMES | {site: site for site in _SITE_WORDS}
"""Every role, with the word that a sentence uses for it."""
ORGANS_AT_RISK = (*(name for name, organ in ORGAN_TABLE.items() if organ.words), "urethra")

_SITE_OF = {word: site for site, words in _SITE_WORDS.items() for word in words.split()}
_RUN_TOGETHER = re.compile(f"({'|'.join(sorted(_SITE_OF, key=len, reverse=True))})")
# These words leave the meaning of a name as it is.
_NEUTRAL = set(
    "and urinary o oar ct mr mri us mask seg label structure colon small large loop loops"  # noqa: SIM905
    " seminal prostatic prostatc gland pelvic".split()
)
# These words say on which occasion a structure was drawn, as in Rectum_BT1 or CTV-T_HRadapt.
_OCCASIONS = set(
    "bt brachy hdr pdr ebrt fx fr frac fraction implant insertion adapt adaptive".split()  # noqa: SIM905
)
_PART_WORDS = set(
    "gall wall neck prv point ring shell margin balloon meso overlap minus".split()  # noqa: SIM905
)

# The patterns match words that are joined by spaces. EMBRACE's T stands for the primary tumour.
_HIGH = r"(?:h ?r|high ?risk|haut ?risque|alto ?riesgo)"
_INTERMEDIATE = r"(?:i ?r|intermediate ?risk)"
_VOLUME_PATTERNS = {
    "hr-ctv": re.compile(rf"\b(?:{_HIGH} ?ctv(?: t\b)?|ctv ?t? ?{_HIGH})"),
    "ir-ctv": re.compile(rf"\b(?:{_INTERMEDIATE} ?ctv(?: t\b)?|ctv ?t? ?{_INTERMEDIATE})"),
    "gtv": re.compile(r"\b(?:res(?:idual)? ?)?gtv(?: ?[tp](?=res|\b))?(?: ?res(?:idual)?)?"),
}
_ANY_VOLUME = re.compile(r"[gcp]tv|\bitv|target|tumou?r|zielvolum|doelvolum|\bcible\b")
_RISK_ALONE = re.compile(rf"({_HIGH})|{_INTERMEDIATE}")
_MINUS = re.compile(
    r"[-\\–−]|(?<![a-z])(?:minus|sub|excl|excluding|without|w/o|not|ohne|zonder|sans)(?![a-z])"
)


class Match(IntEnum):
    """How closely a name fits a role. A lower value is closer."""

    PLAIN = 0  # Rectum
    SUFFIXED = 1  # Rectum_BT1
    QUALIFIED = 2  # Bladder_full, Bag_Bowel


class ParsedName(NamedTuple):
    """What a name says, leaving out whatever it subtracts: `Bladder-CTV` is about the bladder.

    Attributes:
        sites: The anatomical sites that it names, in order.
        names_a_volume: Whether it has a word for a target volume, such as CTV.
        names_a_target: Whether that volume is its subject, as it is not in `Rectum in PTV`.
        role: The whole organ or volume that it stands for, if any.
        match: How closely it fits that role.
        bare_risk: The role of a name such as `HR`, if its type says that it is a CTV.
    """

    sites: tuple[str, ...]
    names_a_volume: bool
    names_a_target: bool
    role: str | None
    match: Match
    bare_risk: str | None

    @property
    def first_site(self) -> str | None:
        """The site that it is about. In `Prostate urethra` that is the organ at risk."""
        return next(iter([it for it in self.sites if it in ORGANS_AT_RISK] or self.sites), None)


def parse_name(name: str) -> ParsedName:
    """Parse a structure's name into its sites, its role and how closely it fits that role."""
    kept, is_part = _without_subtraction(_plain(name))
    words = words_of(kept)
    text = " ".join(words)
    sites = tuple(dict.fromkeys(_SITE_OF[word] for word in words if word in _SITE_OF))
    volume = _ANY_VOLUME.search(text)
    before_volume = {_SITE_OF.get(word) for word in text[: volume.start() if volume else 0].split()}
    is_target = bool(volume) and not before_volume & set(ORGANS_AT_RISK)
    is_part = is_part or bool(_PART_WORDS & set(words))
    if is_part or (volume and not is_target):
        role, further = None, list[str]()
    else:
        role, further = _volume_role(text) if volume else _site_role(sites, words)
    further = [word for word in further if word not in _NEUTRAL]
    match = Match.QUALIFIED if set(further) - _OCCASIONS else Match(bool(further))
    risk = _RISK_ALONE.fullmatch(" ".join(word for word in words if word not in _OCCASIONS))
    bare_risk = None if risk is None or is_part else "hr-ctv" if risk[1] else "ir-ctv"
    return ParsedName(sites, bool(volume), is_target, role, match, bare_risk)


def words_of(name: str) -> list[str]:
    """Split a name into lower-case words, separating sites that run together, as in BladderWall."""
    # These name the cervix alone, though they hold a word for the uterus.
    text = re.sub(r"uterine[\W_]*cervix|cervix[\W_]*uteri", "cervix", _plain(name))
    words = re.findall(r"[^\W\d_]+", text)
    return [part for word in words for part in _RUN_TOGETHER.split(word) if part]


def is_part_of_something(name: str) -> bool:
    """Say whether the name is that of a wall, a margin, or what is left after a subtraction."""
    return _without_subtraction(_plain(name))[1] or bool(_PART_WORDS & set(words_of(name)))


def _plain(name: str) -> str:
    """Put a name in lower case and remove its accents."""
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name)).casefold()


def _without_subtraction(text: str) -> tuple[str, bool]:
    """Return the text before any subtraction, and whether there was one.

    Most hyphens only join two words, and are not minus signs.
    """
    for sign in _MINUS.finditer(text):
        before, after = text[: sign.start()], text[sign.end() :]
        left, right = _subjects(before), _subjects(after)
        if sign[0][0].isalpha() and words_of(before):
            return before, True
        treated = {*UTERINE_PARTS, "prostate", "vesicles", "volume"}
        # CTV-Cervix and Vagina-uterus are one thing each, but CTV-GTV is a difference.
        is_one_thing = left | right <= treated and not ("volume" in left and "volume" in right)
        if left and right and not is_one_thing and not before.endswith(("recto", "rekto")):
            return before, True
    return text, False


def _subjects(text: str) -> set[str]:
    """Return the sites that a text names, with "volume" added if it names a target volume."""
    words = words_of(text)
    found = {_SITE_OF[word] for word in words if word in _SITE_OF}
    return found | ({"volume"} if _ANY_VOLUME.search(" ".join(words)) else set())


def _volume_role(text: str) -> tuple[str | None, list[str]]:
    """Return the target volume that the words stand for, and the words that are left over."""
    for role, pattern in _VOLUME_PATTERNS.items():
        rest, count = pattern.subn(" ", text)
        # A nodal volume, or one from before the treatment, is not what EMBRACE's aims are about.
        if count == 1 and not _ANY_VOLUME.search(rest):
            other = re.search(r"\b(?:n|ln|nodes?|nodal|init\w*|[hil]r)\b", rest)
            return (None, []) if other else (role, rest.split())
    return None, []


def _site_role(sites: tuple[str, ...], words: list[str]) -> tuple[str | None, list[str]]:
    """Return the organ that the words stand for, and the words that are left over."""
    if not sites:
        return None, []
    if set(sites) <= set(UTERINE_PARTS):
        return min(sites, key=UTERINE_PARTS.index), [it for it in words if it not in _SITE_OF]
    role = next((site for site in sites if site in ORGANS_AT_RISK), sites[0])
    return role, [word for word in words if _SITE_OF.get(word) != role]
