"""Makes the case that fits one scan to the reference, from the structures that correspond.

A tumour shrinks during a course, and the external beam's scan often has no HR-CTV. Two volumes that
are not the same tissue are never fitted to each other. The reference's own is then placed into the
other scan, without being squeezed.
"""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phantomfit_anatomy import curve
from phantomfit_anatomy.alignment import align
from phantomfit_anatomy.case import Case
from phantomfit_anatomy.case.checks import check_case
from phantomfit_anatomy.case.evidence import image_pairs, landmark_pairs
from phantomfit_anatomy.case.file import assemble_case, organs_on
from phantomfit_anatomy.case.names import named_part
from phantomfit_anatomy.grid import Array, Mask
from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_anatomy.placing import placed_among
from phantomfit_anatomy.point_pairs import PointPairs
from phantomfit_anatomy.readers.centrelines import length_inside
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import describe
from phantomfit_anatomy.roles import identify
from phantomfit_anatomy.roles.names import ROLES
from phantomfit_common.errors import InputError
from phantomfit_operations.courses.course_file import NAME
from phantomfit_operations.courses.scans import UTERINE_ROLES, CourseScan

# Two volumes that differ by more than this factor are not taken to be the same tissue.
_SAME_TISSUE = 1.5
# A change of volume by this factor or more gets a note.
_WORTH_SAYING = 1.15
# A structure may enclose the placed one if it covers this share of it after rigid alignment.
_HELD_SHARE = 0.3
_LEAST_CANAL_MM = 20.0


class Pairing(NamedTuple):
    """Holds the case that fits a scan to the reference. `case` is None if the scan has no bladder.

    Attributes:
        matched: The roles whose structures the fit brings together.
        notes: What was assumed.
    """

    case: Case | None
    matched: frozenset[str]
    notes: list[str]
    warnings: list[str]


def check_reference(reference: CourseScan) -> None:
    """Refuse a reference that no phantom can be fitted to."""
    organs = reference.anatomy.organs
    lacking = {
        "bladder": "bladder" not in organs,
        "HR-CTV, uterus or cervix": not set(UTERINE_ROLES) & set(organs),
        "applicator": reference.anatomy.tandem is None,
    }
    if what := next((name for name, lacks in lacking.items() if lacks), None):
        raise InputError(
            f"{reference.label} has no {what}, which the reference needs: name it in {NAME}, or"
            " choose another reference"
        )


def pair_with(scan: CourseScan, reference: CourseScan, transform: Array, tets: int) -> Pairing:
    """Make the case that fits a scan to the reference. Raises `InputError`.

    `transform` (4, 4) takes the scan's points rigidly to the reference's.
    """
    own, theirs = scan.anatomy.organs, reference.anatomy.organs
    if "bladder" not in own:
        return Pairing(None, frozenset(), [], [])
    organs = [it for it in ORGAN_TABLE if it in own and it in theirs]
    notes = [
        f"{scan.label} has no {it}, so its dose is carried there by the organs nearby."
        for it in ORGAN_TABLE
        if it in theirs and it not in own
    ]
    ratios = {
        it: own[it].volume_cc / theirs[it].volume_cc
        for it in UTERINE_ROLES
        if it in own and it in theirs
    }
    role = next(
        (it for it, ratio in ratios.items() if 1 / _SAME_TISSUE <= ratio <= _SAME_TISSUE), None
    )
    matched = frozenset([*organs, *filter(None, [role])])
    if role is None:
        role = next(it for it in UTERINE_ROLES if it in theirs)
        uterus, how = _placed(scan, reference, role, organs, transform)
        notes.append(
            f"{_why_not(scan, reference, role)} That of {reference.label} is placed in it {how},"
            " without being squeezed."
        )
    else:
        uterus = own[role]
        if role != "hr-ctv" and "hr-ctv" in theirs:
            notes.append(
                f"{_why_not(scan, reference, 'hr-ctv')} The {ROLES[role]} is fitted, and the"
                " HR-CTV moves with it."
            )
        elif not 1 / _WORTH_SAYING < ratios[role] < _WORTH_SAYING:
            notes.append(
                f"The {ROLES[role]} has {own[role].volume_cc:.0f} cc on {scan.label} and"
                f" {theirs[role].volume_cc:.0f} cc on {reference.label}. It is taken to have"
                " changed its size evenly."
            )
    assert reference.anatomy.tandem is not None
    canal = scan.sure_tandem if reference.sure_tandem is not None else None
    if canal is not None and length_inside(canal, [uterus]) < min(
        _LEAST_CANAL_MM, curve.length(canal) / 2
    ):
        canal = None
    case = assemble_case(
        organs_on(
            {**{it: own[it] for it in organs}, "vagina_uterus": uterus},
            scan.image,
            *scan.surroundings,
        ),
        organs_on(
            {**{it: theirs[it] for it in organs}, "vagina_uterus": theirs[role]},
            reference.image,
            *reference.surroundings,
        ),
        reference.anatomy.tandem,
        canal,
        transform,
    )
    part = (
        "hr-ctv"
        if role == "hr-ctv"
        else named_part(list(map(describe, reference.structures[role])))
    )
    case, name = (
        replace(case, part=part, tets=tets, ring=reference.ring),
        InputFile(Path(f"fitting {scan.label} to {reference.label}")),
    )
    check_case(name, case)
    if not case.bones:
        notes.append(
            f"Neither {scan.label} nor {reference.label} has bones, drawn or in a CT, so the "
            "tissue between the organs is held at an assumed pelvic wall."
        )
    return Pairing(case, matched, notes, name.warnings)


def with_evidence(
    pairing: Pairing,
    scan: CourseScan,
    reference: CourseScan,
    contour_sd_mm: float | None,
    *,
    use_images: bool,
) -> Pairing:
    """Add the scan's landmarks, the images' matches and the outlines' error to its case."""
    if (case := pairing.case) is None:
        return pairing
    parts, notes = [], list(pairing.notes)
    name = InputFile(Path(f"fitting {scan.label} to {reference.label}"))
    if (given := scan.entry.landmarks) and scan.landmarks and given.to == reference.label:
        parts.append(landmark_pairs(scan.landmarks, given.sd_mm, case))
    elif given:
        name.warn(f"its landmarks pair it with {given.to}, so they are left out")
    readers = scan.anatomy.read_scan, reference.anatomy.read_scan
    if use_images and readers[0] and readers[1]:
        parts.append(image_pairs(name, case, readers[0](), readers[1]()))
        notes += [f"{scan.label}: {note}" for note in name.notes]
    elif use_images:
        name.warn("the images are not used, because one of the two scans has none")
    case = replace(case, pairs=PointPairs.joined(parts), contour_sd_mm=contour_sd_mm)
    return Pairing(case, pairing.matched, notes, pairing.warnings + name.warnings)


def _why_not(scan: CourseScan, reference: CourseScan, role: str) -> str:
    """Say why the two scans' structures with this role are not fitted to each other."""
    if role not in scan.anatomy.organs:
        return f"{scan.label} has no {ROLES[role]}."
    before, after = (it.anatomy.organs[role].volume_cc for it in (scan, reference))
    return (
        f"The {ROLES[role]} has {before:.0f} cc on {scan.label} and {after:.0f} cc on"
        f" {reference.label}, so the two are not the same tissue."
    )


def _placed(
    scan: CourseScan, reference: CourseScan, role: str, organs: list[str], transform: Array
) -> tuple[Mask, str]:
    """Place the reference's structure in the scan's frame. Returns it, and how that was done."""
    mask = reference.anatomy.organs[role]
    if scan.sure_tandem is not None and reference.sure_tandem is not None:
        return mask.moved(align(reference.anatomy, scan.anatomy, "applicator")), "by the tandem"
    neighbours = [
        (reference.anatomy.organs[it], scan.anatomy.organs[it].moved(transform)) for it in organs
    ]
    name, holder = _holder(scan, mask, transform)
    placed = placed_among(mask, neighbours, holder)
    how = f"by its distances from the {', '.join(organs)}" + (f", within {name}" if holder else "")
    return placed.moved(np.asarray(np.linalg.inv(transform), float)), how


def _holder(scan: CourseScan, mask: Mask, transform: Array) -> tuple[str, Mask | None]:
    """Find the scan's smallest target or uterus that can contain the mask.

    Returns its name and its mask in the reference's frame, or an empty name and None.
    """
    structures = [it for it in scan.contents.structures if it.line is None]
    identities = identify([(it.name, it.interpreted_type) for it in structures])
    points, found = mask.cropped().points()[::7], []
    for structure, identity in zip(structures, identities, strict=True):
        is_candidate = identity.kind == "target" or identity.role in UTERINE_ROLES
        if is_candidate and (own := structure.region(None)) and own.volume_cc >= mask.volume_cc:
            moved = own.moved(transform)
            if moved.contains(points).mean() >= _HELD_SHARE:
                found.append((structure.name, moved))
    return min(found, key=lambda it: it[1].volume_cc) if found else ("", None)
