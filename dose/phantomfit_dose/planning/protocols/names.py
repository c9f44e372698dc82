"""Finds the structures that a protocol's rule is about, by its own names and by their roles."""

import re
from collections.abc import Sequence

from phantomfit_anatomy.roles import Identity
from phantomfit_anatomy.roles.names import is_part_of_something, parse_name, words_of
from phantomfit_dose.embrace import SIDES
from phantomfit_dose.planning.protocols import Rule

# Shorter names, such as SV or CTV, turn up within the names of other things.
_TELLING_LETTERS = 5


def match_names(
    rule: Rule, names: Sequence[str], identities: Sequence[Identity]
) -> tuple[list[int], bool]:
    """Find the indices in `names` of the rule's structures, and whether the match is unambiguous.

    A left and a right structure belong together. A name with further words, as in Prostate_US,
    counts only if no plain name matches.
    """
    words = [[*words_of(name), *re.findall(r"\d+", name)] for name in names]
    bare = ["".join(word for word in own if word not in SIDES) for own in words]
    usual = ["".join([*words_of(name), *re.findall(r"\d+", name)]) for name in rule.names]

    def with_sides(found: list[int]) -> tuple[list[int], bool]:
        found = [at for at in found if not SIDES & set(words[at])] or found
        return found, len({frozenset(SIDES & set(words[at])) for at in found}) == len(found)

    for wanted in usual:
        if found := [at for at, own in enumerate(bare) if own == wanted]:
            return with_sides(found)
    if found := [at for at, it in enumerate(identities) if it.role == rule.key]:
        closest = min(identities[at].match for at in found)
        return with_sides([at for at in found if identities[at].match == closest])
    telling = [name for name in usual if len(name) >= _TELLING_LETTERS]
    found = [
        at
        for at, name in enumerate(names)
        if any(own in bare[at] for own in telling)
        and not is_part_of_something(name)
        and (rule.is_target or not parse_name(name).names_a_volume)
        and (identities[at].role is None or (identities[at].kind == "target") == rule.is_target)
    ]
    return found, len(found) <= 1
