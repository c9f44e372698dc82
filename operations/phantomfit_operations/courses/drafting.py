"""Drafts a course file from a planning system's unsorted export."""

import itertools
import os
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phantomfit_anatomy.case.draft import likely_tandem, structure_value, toml_value
from phantomfit_anatomy.case.export_contents import (
    StructureSet,
    rigid_registrations,
    structure_sets,
)
from phantomfit_anatomy.readers.centrelines import named_tandem
from phantomfit_anatomy.readers.dicom.contents import read_dicom
from phantomfit_anatomy.readers.dicom.datasets import code, parsing
from phantomfit_anatomy.readers.dicom.folders import DicomFiles
from phantomfit_anatomy.readers.dicom.patients import other_patient, patient_of
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_anatomy.readers.structures import Contents, Structure, describe
from phantomfit_common.arguments import argument
from phantomfit_dose.tissues import Tissues
from phantomfit_operations.courses.course_file import OPEN, ROLES
from phantomfit_operations.courses.plans_found import FoundPlan, find_plans, settle_deliveries
from phantomfit_operations.requests import listed

# These roles may consist of several structures. For any other role, a scan has only one.
IN_PARTS = ("bones", "bowel")


class OpenChoice(NamedTuple):
    """Describes a `key` that the user has to set, in the table of a scan or of one of its doses.

    `scan` and `dose` count from 0. With no `candidates`, the user has to type the value.
    """

    scan: int
    dose: int | None
    key: str
    question: str
    candidates: list[object]


@dataclass
class Draft:
    """Builds the lines of a course file's `[[scan]]` tables, and tracks their open choices.

    Attributes:
        plan_titles: The titles of each scan's plans, by the scan's label.
    """

    lines: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    open_choices: list[OpenChoice] = field(default_factory=list)
    plan_titles: dict[str, list[str]] = field(default_factory=dict)
    reference: str = ""

    @property
    def questions(self) -> list[str]:
        return list(dict.fromkeys(it.question for it in self.open_choices))

    def start_scan(self, label: str) -> None:
        self.plan_titles[label] = []
        self.lines += ["", "[[scan]]"]
        self.set("label", label)

    def start_dose(self, title: str) -> None:
        self._last_titles.append(title)
        self.lines += ["", "[[scan.dose]]", f"# {title}"]

    @property
    def _last_titles(self) -> list[str]:
        return next(reversed(self.plan_titles.values()))

    def set(self, key: str, value: object, question: str | None = None) -> None:
        """Add a key. With a `question`, it is left open, and `value` lists the candidates."""
        if question:
            self.lines += textwrap.wrap(
                f"{question}.", 98, initial_indent="# ", subsequent_indent="# "
            )
            dose = len(self._last_titles) - 1 if self._last_titles else None
            choice = OpenChoice(len(self.plan_titles) - 1, dose, key, question, listed(value))
            self.open_choices.append(choice)
        self.lines.append(f"{key} = {toml_value(OPEN if question else value)}")


class _Scan(NamedTuple):
    label: str
    drawn: StructureSet
    plans: list[FoundPlan]


def draft_course(
    root: InputFile, leaving_out: Path, tissues: Tissues, *, same_patient: bool
) -> Draft:
    """Draft a course from the DICOM files under `root`, except those in `leaving_out`.

    Raises `InputError`.
    """
    files, draft = export_files(root, leaving_out), Draft()
    if not same_patient and (
        mixed := other_patient((f, patient_of(it)) for f, it in files.starts.items())
    ):
        raise root.error(
            f"holds more than one patient: the IDs of {mixed[0].name} and {mixed[1].name} differ."
            f" Export each separately. If they were only anonymised differently, give"
            f" {argument('same_patient', True)}"
        )
    sets = list({it.digest: it for it in reversed(structure_sets(files))}.values())[::-1]
    plans = find_plans(files, draft.notes)
    if not any(plan.technique in ("hdr", "pdr") and not plan.left_out for plan in plans):
        raise root.error("holds no HDR or PDR plan (RTPLAN) with dwell times, which a course needs")
    tissues.check_names(None, [it.name for drawn in sets for it in drawn.contents.structures])
    for plan in plans:
        plan.scan = _scan_of(plan, sets, tissues)
        if plan.scan is None:
            draft.notes.append(f"Left out: the plan {plan.title}, which {plan.left_out}.")
    draft.notes += settle_deliveries(plans)
    scans = _in_order([it for it in plans if it.scan], files, draft.notes)
    if unused := sum(not any(_same_anatomy(it, scan.drawn) for scan in scans) for it in sets):
        draft.notes.append(f"{unused} structure set(s) have no plan, and are left out.")
    implants = [it for it in scans if any(_is_implant(plan) for plan in it.plans)]
    draft.reference = implants[-1].label
    links = _links(files, scans, implants[-1])
    for scan in scans:
        _write_scan(draft, root, scan, tissues)
        _write_link(draft, root, links.get(scan.label))
        for plan in scan.plans:
            _write_dose(draft, root, plan)
    return draft


def export_files(root: InputFile, leaving_out: Path) -> DicomFiles:
    """List the DICOM files under `root`. Skip the folder `leaving_out`, unless it holds `root`."""
    out = leaving_out.resolve()
    is_within = root.path.resolve().is_relative_to(out)
    found = root.descendants()
    return DicomFiles(it for it in found if is_within or not it.path.resolve().is_relative_to(out))


def roles_in(contents: Contents, tissues: Tissues) -> dict[str, list[Structure]]:
    """Find the structures that best match each role.

    Empty structures, which templates leave behind, do not count.
    """
    regions = [it for it in contents.structures if it.line is None]
    while True:
        identities = tissues.identities(regions)
        wanted = [it for it, identity in identities.items() if identity.role in ROLES]
        if not (empty := [it for it in wanted if describe(it).kind != "region"]):
            break
        regions = [it for it in regions if it not in empty]
    found = {}
    for role in ROLES:
        own = [it for it in wanted if identities[it].role == role]
        best = min((identities[it].match for it in own), default=None)
        if own := [it for it in own if identities[it].match == best]:
            found[role] = own
    return found


def find_tandem(
    sources: Sequence[Contents], roles: dict[str, list[Structure]]
) -> tuple[Contents, int | str, bool] | None:
    """Find the tandem. Returns its file, its name or number there, and whether it is a guess."""
    uterus = [it for role in ("hr-ctv", "uterus", "cervix") for it in roles.get(role, ())]
    found = []
    for contents in sources:
        sure, likely = likely_tandem(contents, uterus)
        found += [(contents, structure_value(contents, it), not sure) for it in likely]
    return min(found, key=lambda it: it[2], default=None)


def _is_implant(plan: FoundPlan) -> bool:
    return plan.technique in ("hdr", "pdr") and not plan.left_out


def _same_anatomy(first: StructureSet, second: StructureSet) -> bool:
    """Tell whether two structure sets were drawn on the same images."""
    return first is second or bool(first.scan.uids & second.scan.uids)


def _scan_of(plan: FoundPlan, sets: list[StructureSet], tissues: Tissues) -> StructureSet | None:
    """Find the structure set that a plan was made on.

    An external-beam plan, such as a boost, may have a small set of its own. It is given the set
    with the most roles on the same images. A plan that is left out and has no set gives None.
    """
    own = [it for it in sets if it.uids & plan.made_on]
    if not own and not plan.made_on:
        own = [it for it in sets if plan.frame and it.scan.frame == plan.frame]
    if not own and plan.left_out:
        return None
    if not own:
        raise plan.main_file.error(
            "has no structures: the structure set (RTSTRUCT) of its scan is not in the export."
            " Add it, or remove this dose"
        )
    if not all(_same_anatomy(own[0], it) for it in own):
        names = " or ".join(map(str, own))
        raise plan.main_file.error(f"its structures could be {names}: remove the wrong ones")
    if plan.is_external or plan.file is None:
        own = [
            it for it in sets if _same_anatomy(own[0], it) and it.scan.frame == own[0].scan.frame
        ]
    return max(own, key=lambda it: len(roles_in(it.contents, tissues))) if len(own) > 1 else own[0]


def _in_order(plans: list[FoundPlan], files: DicomFiles, notes: list[str]) -> list[_Scan]:
    """Group the plans by scan, put the scans in the order of their dates, and label them."""
    groups: dict[StructureSet, list[FoundPlan]] = {}
    for plan in sorted(plans, key=lambda it: it.when):
        assert plan.scan is not None
        groups.setdefault(plan.scan, []).append(plan)

    def when(drawn: StructureSet) -> tuple[str, ...]:
        file = drawn.series.files[0] if drawn.series else drawn.contents.file
        with parsing(file):
            start = files.starts[file]
            keys = (
                ("SeriesDate", "StudyDate", "SeriesTime") if drawn.series else ("", "StudyDate", "")
            )
            series_date, study_date, time = (code(start, key) if key else "" for key in keys)
        planned_date, planned_time, label = groups[drawn][0].when or ("", "", "")
        date = series_date or study_date or planned_date
        return date, planned_date, time, planned_time, f"{len(label):03}{label}"

    order = sorted(groups, key=lambda it: (any(map(_is_implant, groups[it])), when(it)))
    dates = [when(it)[:4] for it in order if any(map(_is_implant, groups[it]))]
    if len(set(dates)) < len(dates):
        notes.append(
            "The dates do not tell the fractions apart, so they follow their plans' labels."
        )
    scans, counts = [], {name: itertools.count(1) for name in ("fraction", "external", "scan")}
    for drawn in order:
        own = groups[drawn]
        is_beam = any(it.is_external and not it.left_out for it in own)
        name = "fraction" if any(map(_is_implant, own)) else "external" if is_beam else "scan"
        label = f"{name}-{next(counts[name])}"
        scans.append(_Scan("external" if label == "external-1" else label, drawn, own))
    return scans


def _links(
    files: DicomFiles, scans: list[_Scan], reference: _Scan
) -> dict[str, tuple[str, list[InputFile]]]:
    """Find the registrations between scans. Returns, by label, the other scan and the files.

    Scans are connected to the reference where they can be, and otherwise to one another.
    """
    links: dict[str, tuple[str, list[InputFile]]] = {}
    waiting = [it for it in scans if it is not reference]
    reached = [reference]
    while waiting:
        if not reached:
            reached.append(waiting.pop())
        other = reached.pop(0)
        for scan in list(waiting):
            found = rigid_registrations(files, scan.drawn.scan, other.drawn.scan)
            distinct = {(np.round(matrix, 2) + 0.0).tobytes(): file for file, matrix in found}
            if distinct or _same_anatomy(scan.drawn, other.drawn):
                links[scan.label] = other.label, list(distinct.values())
                waiting.remove(scan)
                reached.append(scan)
    return links


def _write_scan(draft: Draft, root: InputFile, scan: _Scan, tissues: Tissues) -> None:
    """Add a scan's table to the draft, with its files, its roles and its applicator."""
    contents, series = scan.drawn.contents, scan.drawn.series
    draft.start_scan(scan.label)
    draft.set("structures", _name(root, contents.file.path))
    if series:
        draft.set(
            "images", _name(root, Path(os.path.commonpath([it.path.parent for it in series.files])))
        )
    roles = roles_in(contents, tissues)
    for role, own in roles.items():
        values = [structure_value(contents, describe(it)) for it in own]
        doubt = f"the {role} of {scan.label} could be {' or '.join(it.title for it in own)}"
        is_clear = len(own) == 1 or role in IN_PARTS
        draft.set(
            role.replace("-", "_"),
            values[0] if len(own) == 1 else values,
            None if is_clear else doubt,
        )
    sources = [read_dicom(it.file) for it in scan.plans if it.file and _is_implant(it)][-1:]
    if sources and (drawn := named_tandem(contents)):
        # A drawn line reaches the tandem's tip, whereas a channel ends at its first dwell.
        sources.insert(0 if drawn[0].line is not None else 1, contents)
    if tandem := find_tandem(sources, roles):
        file, structure = toml_value(_name(root, tandem[0].file.path)), toml_value(tandem[1])
        guess = ", guess = true" * tandem[2]
        draft.lines.append(f"applicator = {{ file = {file}, structure = {structure}{guess} }}")


def _write_link(draft: Draft, root: InputFile, link: tuple[str, list[InputFile]] | None) -> None:
    """Add a scan's registration to the draft. Several candidates become an open choice."""
    if link is None:
        return
    other, names = link[0], [_name(root, file.path) for file in link[1]] or ["identity"]
    doubt = f"the registration to {other} could be {' or '.join(names)}"
    if len(names) > 1:
        draft.set("transform", names, doubt)
    else:
        draft.set("transform", names[0])
    draft.set("transform_to", other)


def _write_dose(draft: Draft, root: InputFile, plan: FoundPlan) -> None:
    """Add a plan's table to the draft, with its questions as open choices."""
    questions = {} if plan.left_out else plan.questions
    draft.start_dose(plan.title)
    if plan.file:
        draft.set("plan", _name(root, plan.file.path))
    grids = [_name(root, file.path) for file, _ in plan.grids]
    grid = grids[0] if len(grids) == 1 else grids
    if plan.technique not in ("hdr", "pdr"):
        draft.set("grid", grid, questions.get("grid"))
    elif grids:
        draft.lines.append(f"# grid = {toml_value(grid)}  # This would take the place of TG-43.")
    if plan.fractions or "fractions" in questions:
        draft.set("fractions", plan.fractions, questions.get("fractions"))
    if "delivery" in questions:
        draft.set("delivery", None, questions["delivery"])
    doubt = questions.get("delivered")
    draft.set("delivered", [True, False] if doubt else not plan.left_out, doubt)
    if plan.left_out:
        draft.set("reason", f"the plan {plan.title}, which {plan.left_out}")


def _name(root: InputFile, path: Path) -> str:
    return Path(os.path.relpath(path, root.path)).as_posix()
