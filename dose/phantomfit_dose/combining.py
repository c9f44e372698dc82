"""Checks doses that are to be added, and joins those that are parts of one fraction."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.readers.dicom.patients import other_patient
from phantomfit_anatomy.readers.structures import Contents
from phantomfit_common.arguments import argument
from phantomfit_dose.distribution import Dose


def check_one_patient(inputs: Iterable[Dose | Contents]) -> None:
    """Refuse doses and structures whose patient IDs differ."""
    if mixed := other_patient((it.file, it.patient) for it in inputs):
        raise mixed[1].error(
            f"is of another patient than {mixed[0].name}: their patient IDs differ. If they were"
            f" only anonymised differently, give {argument('same_patient', True)}"
        )


def addable(doses: Sequence[Dose]) -> list[Dose]:
    """Combine one scan's doses into whole fractions that have an EQD2, or raise `InputError`.

    EQD2 is not linear in the dose, so the beams of one plan are added up before it is taken.
    """
    for dose in doses:
        if dose.delivery is None:
            raise dose.file.error(
                f"{dose.why_no_eqd2}. State it with {argument('delivery')}, as in"
                f" {argument('delivery', f'{dose.file.path.name}=external/25')}"
            )
        if not dose.delivery.has_eqd2:
            raise dose.file.error(f"cannot be added, because {dose.why_no_eqd2}")
    groups: dict[object, list[Dose]] = {}
    for dose in doses:
        own = dose.summation
        key = (dose.plan_uid, own.group, own.is_one_session) if dose.portion and own else dose
        groups.setdefault(key, []).append(dose)
    whole = [_joined(parts) if parts[0].portion else parts[0] for parts in groups.values()]
    return [_as_planned(dose, whole) for dose in whole]


def check_repeats(scans: Sequence[Sequence[Dose]]) -> None:
    """Warn of an implant that is counted twice, and refuse an external beam that is."""
    numbered = [(number, dose) for number, doses in enumerate(scans) for dose in doses]
    for (first_scan, first), (second_scan, second) in itertools.combinations(numbered, 2):
        same_dose = bool(first.digest) and first.digest == second.digest
        if same_dose or _cover_the_same(first, second):
            what = f"holds the same {'dose' if same_dose else 'plan'} as {first.file.name}"
            deliveries = [it.delivery for it in (first, second) if it.is_external and it.delivery]
            if any(it.fractions > 1 for it in deliveries):
                raise second.file.error(f"{what}, so that external beam would be counted twice")
            second.file.warn(
                f"this {'dose' if same_dose else 'plan'} is given twice, and is counted twice"
            )
        elif first_scan != second_scan and np.array_equal(first.hot, second.hot):
            # Scans that were aligned on the applicator pass every other check with either dose.
            second.file.warn("its implant is given for two scans: check that this is intended")


def _cover_the_same(first: Dose, second: Dose) -> bool:
    """Tell whether two doses are of one plan, and not of different fraction groups or sessions."""
    if first.plan_uid is None or first.plan_uid != second.plan_uid:
        return False
    summations = [it.summation for it in (first, second) if it.summation]
    groups = {it.group for it in summations}
    sessions = sum(it.is_one_session or it.kind == "RECORD" for it in summations)
    return sessions < 2 and (len(groups) < 2 or 0 in groups)


def _joined(parts: list[Dose]) -> Dose:
    """Add the doses of a plan's beams or setups into one. Refuse missing or repeated parts."""
    first, held = parts[0], set[int]()
    assert first.portion is not None
    noun, needed = first.portion.noun, first.portion.needed
    for part in parts:
        assert part.portion is not None
        if part.portion.noun == "control point":
            raise part.file.error("holds a part of one beam: export the dose of the whole plan")
        if twice := held & part.portion.held:
            raise part.file.error(f"holds {noun} {min(twice)}, which another dose holds too")
        if part.delivery != first.delivery:
            raise part.file.error(f"is of the plan of {first.file.name}, but of another delivery")
        held |= part.portion.held
    if needed and (missing := sorted(needed - held)):
        raise first.file.error(
            f"holds only a part of its plan: add the dose of {noun} {', '.join(map(str, missing))},"
            " or export the dose of the whole plan"
        )
    for part in parts:
        part.file.withdraw(f"holds the dose of {part.portion}, not of a whole plan")
    if not needed:
        first.file.warn(
            f"its plan does not lie beside it, so the {len(parts)} dose(s) of its {noun}s are taken"
            " to be all of them"
        )

    def at(points: Array) -> Array:
        return np.asarray(np.sum([part.at(points) for part in parts], axis=0))

    return replace(
        first,
        at=at,
        origin=f"the planning system's grids of {len(parts)} {noun}(s)",
        hot=np.vstack([part.hot for part in parts]),
        portion=None,
        digest=b"".join(sorted(part.digest for part in parts)),
    )


def _as_planned(dose: Dose, all_doses: Sequence[Dose]) -> Dose:
    """Scale a lone single-session dose of external beam up to all the fractions of its plan."""
    planned, is_alone = (
        dose.planned_fractions,
        [it.plan_uid for it in all_doses].count(dose.plan_uid) == 1,
    )
    if not (dose.is_external and dose.summation and dose.summation.is_one_session and is_alone):
        return dose
    if not planned or planned == 1 or (dose.delivery and dose.delivery.fractions > 1):
        return dose
    dose.file.withdraw(f"is taken to hold one of its plan's {planned} fractions")
    dose.file.warn(f"holds one fraction, which is counted {planned} times, as its plan says")
    return dose.repeated(planned)
