"""Decides what a structure is: which organ or volume, and whether it counts as a target.

Every part of phantomfit asks here, so that one structure is never read in two ways. The evidence
is the structure's name and DICOM's `RTROIInterpretedType`, and the user can overrule both.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from phantomfit_anatomy.roles.names import (
    ORGANS_AT_RISK,
    ROLES,
    TARGET_VOLUMES,
    Match,
    ParsedName,
    parse_name,
)
from phantomfit_common.errors import InputError

Kind = Literal["target", "organ", "other"]

_TARGET_TYPES = ("GTV", "CTV", "PTV", "ITV", "TREATED_VOLUME", "IRRAD_VOLUME")
_ORGAN_TYPES = ("ORGAN", "OAR", "AVOIDANCE")
# Planning systems give these organs the type ORGAN even where they are what is treated.
_TREATED_ORGANS = ("prostate", "vesicles")
_UTERINE = ("cervix", "uterus")


class Identity(NamedTuple):
    """What one structure was taken to be.

    Attributes:
        kind: A target, an organ at risk, or something else, such as the body's outline.
        role: The whole organ or volume that it is, from `ROLES`. A part of one has no role.
        match: How closely its name fits that role.
        guess: Says what was assumed, where the evidence left doubt.
    """

    kind: Kind
    role: str | None = None
    match: Match = Match.PLAIN
    guess: str | None = None


def identify(structures: Sequence[tuple[str, str]]) -> list[Identity]:
    """Identify the structures of one scan, each given as its name and its interpreted type.

    They are read together: `Bag_Bowel` is the bowel only if nothing is called so more plainly.
    """
    names = [parse_name(name) for name, _ in structures]
    types = [dicom_type.strip().upper() for _, dicom_type in structures]
    has_target = any(it.names_a_target for it in names) or any(it in _TARGET_TYPES for it in types)
    found = [_identify(*pair, has_target) for pair in zip(names, types, strict=True)]
    return [_among(identity, found) for identity in found]


def stated_identity(role: str) -> Identity:
    """Return the identity for a role or kind that the user has stated. Raises `InputError`."""
    word = role.strip().lower().replace("_", "-")
    kinds: tuple[Kind, ...] = ("target", "organ", "other")
    if kind := next((it for it in kinds if it == word), None):
        return Identity(kind)
    if word not in ROLES:
        raise InputError(f"{role!r} is no role: choose from {', '.join((*ROLES, *kinds))}")
    is_target = word in (*TARGET_VOLUMES, *_TREATED_ORGANS, *_UTERINE)
    return Identity("target" if is_target else "other" if word == "body" else "organ", word)


def _identify(name: ParsedName, dicom_type: str, has_target: bool) -> Identity:
    """Identify one structure from its name and type. `has_target` says if its scan has a target."""
    role = name.role
    if dicom_type in _TARGET_TYPES:
        if name.first_site in ORGANS_AT_RISK and not name.names_a_volume:
            return Identity("target", guess=f"a target, because its type is {dicom_type}")
        if name.bare_risk and dicom_type == "CTV":
            return Identity("target", name.bare_risk, Match.QUALIFIED)
        return Identity("target", role if role not in ORGANS_AT_RISK else None, name.match)
    if name.names_a_target:
        return Identity("target", role, name.match)
    if dicom_type == "EXTERNAL" or role == "body":
        return Identity("other", "body")
    if dicom_type not in (*_ORGAN_TYPES, ""):
        # Some systems have only a type such as CONTROL for everything that was drawn by hand.
        if role is None or name.match is Match.QUALIFIED:
            return Identity("other")
        dicom_type = ""
    if name.first_site in _TREATED_ORGANS:
        doubt = "a target, though its type is that of an organ" if dicom_type else None
        return Identity("target", role, name.match, doubt)
    if name.first_site == "cervix" and not dicom_type:
        return Identity("target", role, name.match)
    if set(name.sites) & set(_UTERINE) and not has_target:
        return Identity("target", role, name.match, "a target, because no other target is drawn")
    if dicom_type or (name.first_site and not name.names_a_volume):
        return Identity("organ", role, name.match)
    return Identity("organ", guess="an organ, since neither its name nor its type says what it is")


def _among(identity: Identity, all_found: Sequence[Identity]) -> Identity:
    """Keep the role of a qualified name only if no other structure has that role more plainly."""
    if identity.role is None or identity.match is not Match.QUALIFIED:
        return identity
    if any(it.role == identity.role and it.match < identity.match for it in all_found):
        return identity._replace(role=None)
    return identity._replace(guess=identity.guess or f"the {ROLES[identity.role]}, by its name")
