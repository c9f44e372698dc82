"""Finds a protocol's structures and points by their usual names."""

import re
import unicodedata
from collections.abc import Sequence

from phantomfit_anatomy.case.names import match_hr_ctv, match_organ
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_anatomy.readers.structures import Description
from phantomfit_dose.embrace import role_of
from phantomfit_dose.planning.protocols import Rule

_SIDES = {"l", "r", "lt", "rt", "left", "right", "links", "rechts"}
# A name with one of these is a helper or a part of the structure, and never the structure.
_OTHER = {"wall", "neck", "prv", "ring", "shell", "margin", "point", "minus", "gall", "balloon"}
# Shorter names, such as SV or CTV, turn up within the names of other things.
_TELLING_LETTERS = 5


def match_names(rule: Rule, names: Sequence[str]) -> tuple[list[int], bool]:
    """The places in `names` of what the rule is about, and whether that is beyond doubt.

    A left and a right one belong together. A name with further words, as in Prostate_US, counts
    only where no name is plain.
    """
    words = [_words(name) for name in names]
    bare = ["".join(word for word in own if word not in _SIDES) for own in words]
    usual = ["".join(_words(name)) for name in rule.names]
    for wanted in usual:
        if found := [at for at, own in enumerate(bare) if own == wanted]:
            whole = [at for at in found if not _SIDES & set(words[at])]
            found = whole or found
            return found, len({tuple(words[at]) for at in found}) == len(found)
    if rule.is_point:
        numbered = [at for at, own in enumerate(bare) if own.rstrip("12") in usual]
        return numbered, True
    found = [at for at, name in enumerate(names) if role_of(name) == rule.key]
    if not found:
        telling = [name for name in usual if len(name) >= _TELLING_LETTERS]
        found = [
            at
            for at, own in enumerate(words)
            if not _OTHER & set(own)
            and (_is_likely(rule.key, names[at]) or any(name in bare[at] for name in telling))
        ]
    return found, len(found) <= 1


def _is_likely(key: str, name: str) -> bool:
    regions = [Description(name, None, "region")]
    if key == "hr-ctv":
        return bool(match_hr_ctv(regions).likely)
    return key in ORGAN_TABLE and bool(match_organ(key, regions).likely)


def _words(name: str) -> list[str]:
    unaccented = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name))
    return re.findall(r"[^\W\d_]+|\d+", unaccented.casefold())
