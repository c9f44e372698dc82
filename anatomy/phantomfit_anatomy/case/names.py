"""Chooses, among a scan's structures, those that make up each organ of the phantom."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from phantomfit_anatomy.organs import Part
from phantomfit_anatomy.readers.structures import Description
from phantomfit_anatomy.roles import identify
from phantomfit_anatomy.roles.names import UTERINE_PARTS, Match, is_part_of_something, parse_name

# Names of the bones round the pelvis, as TG-263, TotalSegmentator and some clinics write them.
_BONE = re.compile(
    r"femur|femoral.?head|fem.?head|sacrum|coccyx|ilium|ischium|pubis|(?<![a-z])hip(?![a-z])"
    r"|bone.?pelvi|pelvi.*bone|vertebrae?.?(l[45]|s1)|vb.?(l[45]|s)"
)
_BESIDE_BONE = re.compile(r"marrow|muscle|implant|prosth|node|(?<![a-z])ln(?![a-z])")


class Candidates(NamedTuple):
    """The structures that seem to make up an organ, and whether that is beyond doubt."""

    likely: list[Description]
    sure: bool


def match_organ(organ: str, regions: Sequence[Description]) -> Candidates:
    """Find an organ's structures. A vagina-uterus is certain only if it includes a uterus."""
    wanted = UTERINE_PARTS if organ == "vagina_uterus" else (organ,)
    plain, qualified = _with_roles(wanted, regions)
    named = [site for region in plain for site in parse_name(region.name).sites]
    sure = len(named) == len(set(named)) and bool({organ, "uterus"} & set(named))
    return Candidates(plain or qualified, sure)


def match_hr_ctv(regions: Sequence[Description]) -> Candidates:
    """Find the HR-CTV. No other target volume is ever taken for it."""
    plain, qualified = _with_roles(["hr-ctv"], regions)
    return Candidates(plain or qualified, len(plain) == 1)


def match_bones(regions: Sequence[Description]) -> list[Description]:
    """Find the structure of all bones, and those of the single bones round the pelvis."""
    single = [
        it
        for it in regions
        if _BONE.search(it.name.casefold())
        and not is_part_of_something(it.name)
        and not parse_name(it.name).names_a_volume
        and not _BESIDE_BONE.search(it.name.casefold())
    ]
    return list(dict.fromkeys([*_with_roles(["bones"], regions)[0], *single]))


def _with_roles(
    roles: Collection[str], regions: Sequence[Description]
) -> tuple[list[Description], list[Description]]:
    """Return the structures that clearly have one of the roles, and those that may have one."""
    identities = identify([(region.name, region.interpreted_type) for region in regions])
    found = [pair for pair in zip(regions, identities, strict=True) if pair[1].role in roles]
    return (
        [region for region, identity in found if identity.match < Match.QUALIFIED],
        [region for region, identity in found if identity.match is Match.QUALIFIED],
    )


def match_uterine(scans: Sequence[Sequence[Description]]) -> list[Candidates]:
    """Find each scan's vagina-uterus, as a part that all the scans have.

    A uterus is preferred, then an HR-CTV, and then a cervix.
    """
    organs = [match_organ("vagina_uterus", regions) for regions in scans]
    volumes = [match_hr_ctv(regions) for regions in scans]
    if all(match.sure for match in organs):
        if all("vagina" in _sites(match.likely) for match in organs):
            return organs
        return [
            Candidates([it for it in match.likely if _sites([it]) != {"vagina"}], True)
            for match in organs
        ]
    if all(match.sure for match in volumes):
        return volumes
    cervices = [match_organ("cervix", regions) for regions in scans]
    if all(match.sure for match in cervices):
        return cervices
    if all(match.likely for match in volumes):
        return volumes
    return [
        organ if organ.sure or not volume.likely else Candidates(volume.likely, False)
        for organ, volume in zip(organs, volumes, strict=True)
    ]


def named_part(chosen: Sequence[Description]) -> Part | None:
    """Return which part of the vagina-uterus these structures make up, if their names tell."""
    volumes = [region for region in chosen if match_hr_ctv([region]).likely]
    others = [region for region in chosen if region not in volumes]
    if not others:
        return "hr-ctv" if volumes else None
    if not all(match_organ("vagina_uterus", [region]).likely for region in others):
        return None
    sites = _sites(others)
    if "uterus" in sites:
        return "whole" if "vagina" in sites else "uterus"
    return None if "vagina" in sites or volumes else "cervix"


def _sites(regions: Sequence[Description]) -> set[str]:
    """Return the anatomical sites that the structures' names mention."""
    return {site for region in regions for site in parse_name(region.name).sites}
