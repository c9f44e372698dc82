"""Makes an implant from a plan, its structures and a protocol, or says why it cannot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from pydicom.dataset import Dataset
from scipy.spatial import KDTree

from phantomfit_anatomy.grid import Array, Indices, Mask, union
from phantomfit_anatomy.readers.dicom import is_dicom
from phantomfit_anatomy.readers.dicom.datasets import open_dicom, parsing
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import Contents, Structure
from phantomfit_anatomy.roles import Identity
from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError
from phantomfit_dose.accumulation import DosedScan, External, uniform_external
from phantomfit_dose.biology import REPAIR_HALF_TIME_H
from phantomfit_dose.distribution import Dose, planned_dose
from phantomfit_dose.embrace import points_named
from phantomfit_dose.evaluation import regions_for
from phantomfit_dose.histograms import NEGLIGIBLE, cloud_of, fine_mask
from phantomfit_dose.plan import Plan
from phantomfit_dose.planning.implant import Course, Implant, Part
from phantomfit_dose.planning.points import surface_of
from phantomfit_dose.planning.protocols import Protocol, Rule
from phantomfit_dose.planning.protocols.names import match_names
from phantomfit_dose.readers.rtplan import read_plan
from phantomfit_dose.source_tables import SourceTables
from phantomfit_dose.tables_for_plan import tables_for
from phantomfit_dose.tissues import Tissues

MOST_DWELLS = 2000

_FEW_POINTS = 5000


@dataclass(frozen=True)
class Choices:
    """The user's settings. `names` maps a protocol's keys to the structures to use for them."""

    tables: SourceTables | None = None
    prescription_gy: float | None = None
    fractions: int | None = None
    external: External | None = None
    earlier: Sequence[DosedScan] = ()
    names: Mapping[str, Sequence[str]] = field(default_factory=dict)
    tissues: Tissues = field(default_factory=Tissues)
    repair_half_time_h: float = REPAIR_HALF_TIME_H


def read_implant(
    file: InputFile, contents: Contents, protocol: Protocol, choices: Choices
) -> Implant:
    """Read a plan, match the structures to the protocol, and choose the active dwells.

    Raises `InputError`. Warnings are collected in the plan's file and in the structures' file.
    """
    plan, template = _plan(file, contents)
    source = tables_for(plan, choices.tables)
    course = _course(plan, protocol, choices)
    choices.tissues.check_names(contents, [rule.key for rule in protocol.rules])
    parts = _parts(implant_dose(plan, source), contents, protocol, choices)
    main = parts[0]
    assert main.mask is not None
    if protocol.in_eqd2:
        external = uniform_external(choices.external, protocol.external, course.earlier, main.mask)
        course = replace(course, external=external)
    for part in parts * bool(course.earlier):
        _check_earlier(course, part, contents.file)
    if protocol.in_eqd2:
        before = course.background(main.rule, cloud_of(main.mask, _FEW_POINTS).points)
        aim = next(aim for aim in main.aims if aim.above)
        share = 0.5 if aim.in_cc else 1 - aim.volume / 100
        needed = course.needed_gy(main.rule, aim.level.value, float(np.nanquantile(before, share)))
        if not (reference := choices.prescription_gy or needed):
            raise InputError(f"{main.name} has {aim.text} already, so there is nothing to plan")
    else:
        reference = _prescription(plan, protocol, choices)
    active = _active(plan, protocol, parts)
    found = {part.rule.key for part in parts}
    if absent := [rule.key for rule in protocol.rules if rule.key not in found]:
        contents.file.warn(f"has no {', '.join(absent)}: their aims are left out")
    return Implant(plan, template, source, protocol, course, parts, reference, active, absent)


def implant_dose(plan: Plan, tables: SourceTables) -> Dose:
    """Make a dose that is located at all the plan's dwells, whether they have a time or not.

    The checks of where a dose lies can then be run on an unplanned implant as well.
    """
    return replace(planned_dose(plan, tables), hot=plan.dwells.positions)


def _plan(file: InputFile, contents: Contents) -> tuple[Plan, Dataset]:
    """Read an RTPLAN, which may have no dwell times yet, and return it with its dataset."""
    if file.path.is_dir() or not is_dicom(file):
        raise file.error("is no DICOM file: give an RTPLAN, and then its RTSTRUCT")
    with parsing(file):
        dataset = open_dicom(file, pixels=False)
        if dataset.get("Modality") != "RTPLAN":
            raise file.error("is not an RTPLAN: give the plan first, and then its RTSTRUCT")
        plan = read_plan(file, dataset, needs_times=False, structures=contents.structures)
    if len(plan.seconds) > MOST_DWELLS:
        raise file.error(f"has over {MOST_DWELLS} dwell positions")
    return plan, dataset


def _course(plan: Plan, protocol: Protocol, choices: Choices) -> Course:
    """Work out how many fractions the plan is for, and how they add to the earlier doses."""
    if not protocol.in_eqd2:
        if choices.earlier or choices.external is not None:
            raise InputError(
                "this protocol is in physical dose of one fraction: earlier fractions and external"
                " beam need one in EQD2, such as embrace-ii"
            )
        delivery = plan.delivery._replace(fractions=choices.fractions or plan.planned_fractions)
        return Course(False, delivery)
    fractions = choices.fractions or (1 if choices.earlier else plan.planned_fractions)
    if not choices.fractions and fractions * plan.delivery.pulses == 1:
        plan.file.warn(
            "is taken to be the only fraction that is left, so it must meet the aims by itself:"
            f" {argument('fractions')} says how often it will be given"
        )
    delivery = plan.delivery._replace(
        fractions=fractions, repair_half_time_h=choices.repair_half_time_h
    )
    return Course(True, delivery, earlier=choices.earlier)


def _prescription(plan: Plan, protocol: Protocol, choices: Choices) -> float:
    """Choose the dose per fraction in Gy: the user's, else the plan's, else the protocol's."""
    if given := choices.prescription_gy or plan.prescription_gy:
        return given
    if protocol.prescription_gy is None:
        raise plan.file.error(f"states no prescription: give {argument('prescription')}")
    plan.file.warn(
        f"states no prescription, so the protocol's {protocol.prescription_gy:g} Gy is taken:"
        f" {argument('prescription')} gives another"
    )
    return protocol.prescription_gy


def _parts(dose: Dose, contents: Contents, protocol: Protocol, choices: Choices) -> list[Part]:
    """Match the protocol's rules to structures and dose points, with the main target first."""
    rules = [rule for rule in protocol.rules if not rule.is_point]
    rules.sort(key=lambda rule: not rule.is_target)
    if unknown := choices.names.keys() - {rule.key for rule in rules}:
        keys = ", ".join(rule.key for rule in rules)
        raise InputError(f"{argument('structure')} {min(unknown)}: the protocol has only {keys}")
    chosen = {rule: _structures(contents, rule, choices) for rule in rules}
    wanted = list(dict.fromkeys(it for own in chosen.values() for it in own))
    masks = regions_for(dose, replace(contents, structures=wanted)) if wanted else {}
    parts = []
    for rule in rules:
        if drawn := {it: masks[it] for it in chosen[rule] if it in masks}:
            parts.append(_part(contents, rule, drawn))
        elif rule is rules[0]:
            raise contents.file.error(
                f"has no target ({rule.key}): name it, as in"
                f" {argument('structure', f'{rule.key}=NAME')}; {contents.listing()}"
            )
    for rule in filter(lambda rule: rule.is_point, protocol.rules):
        if points := points_named(rule.names, dose.points):
            name = " and ".join(point.name for point in points)
            positions = np.array([point.position for point in points])
            parts.append(Part(rule, name, rule.aims, rule.limits, None, None, positions))
    for above, kind in ((True, "coverage"), (False, "sparing")):
        if not any(aim.counted and aim.above == above for part in parts for aim in part.aims):
            raise contents.file.error(f"has no structure with a {kind} aim; {contents.listing()}")
    if unused := [it.name for it in contents.structures if it.line is None and it not in wanted]:
        contents.file.notes.append(f"The protocol has no aim for {', '.join(unused)}.")
    return [_with_alpha_beta(part, choices.tissues) for part in parts]


def _structures(contents: Contents, rule: Rule, choices: Choices) -> list[Structure]:
    """Find a rule's structures: those that the user chose, or else those whose names match."""
    tissues, regions = choices.tissues, [it for it in contents.structures if it.line is None]
    stated = {
        it: own for it, own in tissues.identities(regions).items() if tissues.is_stated(it.name)
    }
    found = [contents.find(name) for name in choices.names.get(rule.key, ())]
    if found := found or [it for it, identity in stated.items() if identity.role == rule.key]:
        if flat := [it.name for it in found if it.region(None) is None]:
            raise contents.file.error(f"{flat[0]} has no volume")
        return found
    regions = [it for it in regions if it not in stated]
    while True:
        identities = list(tissues.identities(regions).values())
        places, sure = match_names(rule, [it.name for it in regions], identities)
        found = [regions[at] for at in places]
        # Templates leave structures that nobody drew.
        if not (empty := [it for it in found if it.region(None) is None]):
            break
        regions = [it for it in regions if it not in empty]
    if not sure:
        raise contents.file.error(
            f"the {rule.key} could be {' or '.join(it.title for it in found)}: choose, as in"
            f" {argument('structure', f'{rule.key}=NAME')}"
        )
    return found


def _part(contents: Contents, rule: Rule, drawn: Mapping[Structure, Mask]) -> Part:
    """Join a rule's structures into one part, and drop the aims that it is too small for."""
    name, scoring_mask = " and ".join(it.name for it in drawn), union(list(drawn.values()))
    mask = union([fine_mask(it, turned=False) or own for it, own in drawn.items()])
    volume_cc = min(mask.volume_cc, scoring_mask.volume_cc)
    aims, limits = (
        tuple(aim for aim in own if not aim.in_cc or aim.volume < volume_cc)
        for own in (rule.aims, rule.limits)
    )
    if lost := [aim.text for aim in (*rule.aims, *rule.limits) if aim not in (*aims, *limits)]:
        contents.file.warn(f"{name} has {volume_cc:.2f} cc, so {', '.join(lost)} is left out")
    if rule.is_target and not any(aim.above for aim in aims):
        raise contents.file.error(f"{name} is too small for its coverage aim")
    return Part(rule, name, aims, limits, mask, scoring_mask, np.empty((0, 3)))


def _with_alpha_beta(part: Part, tissues: Tissues) -> Part:
    """Give the part the α/β that the user set for it, if there is one."""
    rule = part.rule
    identity = Identity("target" if any(aim.above for aim in rule.aims) else "organ", rule.key)
    alpha_beta = tissues.alpha_beta_of(part.name, identity, rule.alpha_beta)
    return replace(part, rule=replace(rule, alpha_beta=alpha_beta))


def _check_earlier(course: Course, part: Part, file: InputFile) -> None:
    """Refuse a part in which the earlier dose is partly unknown.

    If all its aims limit a hottest volume, only warn.
    """
    points = cloud_of(part.mask, _FEW_POINTS).points if part.mask else part.points
    if (missed := np.isnan(course.background(part.rule, points)).mean()) <= NEGLIGIBLE:
        return
    text = f"the earlier dose is unknown in {missed:.1%} of {part.name}"
    if not all(aim.in_cc and not aim.above for aim in part.aims):
        raise InputError(f"{text}: give the earlier plan in place of its dose grid")
    file.warn(f"{text}, which is taken to have had none")


def _active(plan: Plan, protocol: Protocol, parts: Sequence[Part]) -> Indices:
    """Find the indices of the dwells that are near a target and keep every organ's clearance.

    With `keep_planned`, a dwell that the file's own plan uses need not be near a target.
    """
    positions = plan.dwells.positions
    near, clear = np.zeros(len(positions), bool), np.ones(len(positions), bool)
    for part in parts:
        if part.mask and part.rule.is_target:
            near |= _distances(part.mask, positions) <= protocol.margin_mm
        if part.mask and part.rule.clearance_mm is not None:
            clear &= _distances(part.mask, positions) > part.rule.clearance_mm
    if near.any() and not (near & clear).any():
        raise plan.file.error(
            f"its dwell positions near {parts[0].name} all lie within an organ's clearance_mm"
        )
    if not near.any():
        raise plan.file.error(
            f"has no dwell position within {protocol.margin_mm:g} mm of {parts[0].name}: are the"
            " plan and the structures of one scan?"
        )
    return np.flatnonzero((near | (protocol.keep_planned & (plan.seconds > 0))) & clear)


def _distances(mask: Mask, points: Array) -> Array:
    """Measure the distance (n,) in mm from each point (n, 3) to the mask, which is 0 inside it."""
    gaps = KDTree(surface_of(mask)[0]).query(points)[0]
    return np.asarray(np.where(mask.contains(points), 0.0, gaps))
