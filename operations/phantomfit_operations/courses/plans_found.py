"""Finds an export's plans with their doses, and works out which of them were delivered.

A planning system exports what was planned. Whatever the files leave in doubt becomes a question,
because a plan that is added wrongly changes every figure.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

from pydicom.dataset import Dataset

from phantomfit_anatomy.case.export_contents import StructureSet
from phantomfit_anatomy.readers.dicom.channels import delivered_setups
from phantomfit_anatomy.readers.dicom.datasets import code, frame_of, number, open_dicom, parsing
from phantomfit_anatomy.readers.dicom.folders import DicomFiles
from phantomfit_anatomy.readers.dicom.references import nested, uids_in
from phantomfit_anatomy.readers.files import InputFile
from phantomfit_dose.biology import Technique
from phantomfit_dose.readers.summation import Summation, read_summation
from phantomfit_dose.readers.treatment import plan_title, read_treatment
from phantomfit_operations.inputs import digest_of

# 25 fractions and a boost of 5 are usual. Beyond that, a replan has probably replaced some.
_MOST_EXTERNAL_FRACTIONS = 30
_MOST_IMPLANT_FRACTIONS = 6
_NOT_FOR_A_PATIENT = ("VERIFICATION", "MACHINE_QA", "SERVICE")
# The kinds of dose summation, in the order of preference among a plan's grids.
_KINDS = ("PLAN", "", "PLAN_OVERVIEW", "FRACTION", "BEAM", "BRACHY", "FRACTION_SESSION")


@dataclass(eq=False)
class FoundPlan:
    """Holds a plan with its dose grids, or a grid whose plan is not in the export.

    Attributes:
        fractions: Its number of fractions, or None if it states none or has several groups.
        groups: Its number of fraction groups.
        made_on: The UID of its structure set.
        when: Its date, time and label, by which plans are put in order.
        recorded: The numbers, or else the dates, of the fractions that have a treatment record.
        left_out: Why it was evidently not delivered.
        questions: What the user has to decide, by the key of the course file.
    """

    file: InputFile | None
    title: str
    frame: str | None
    technique: Technique | None = None
    fractions: int | None = None
    groups: int = 1
    made_on: frozenset[str] = frozenset()
    when: tuple[str, ...] = ()
    is_approved: bool = False
    recorded: set[str] = field(default_factory=set)
    grids: list[tuple[InputFile, Summation]] = field(default_factory=list)
    scan: StructureSet | None = None
    left_out: str | None = None
    questions: dict[str, str] = field(default_factory=dict)

    @property
    def is_external(self) -> bool:
        return self.technique == "external"

    @property
    def main_file(self) -> InputFile:
        return self.file or self.grids[0][0]

    def __str__(self) -> str:
        count = f", {self.fractions} fraction(s)" if self.fractions else ""
        return f"{self.main_file.path.name} ({self.title}{count})"


def find_plans(files: DicomFiles, notes: list[str]) -> list[FoundPlan]:
    """Read every plan, and give each its grids and its treatment records."""
    by_uid: dict[str, list[FoundPlan]] = {}
    for file in _without_copies(files.of("RTPLAN"), notes):
        with parsing(file):
            dataset = open_dicom(file, pixels=False)
            by_uid.setdefault(str(dataset.get("SOPInstanceUID")), []).append(_plan(file, dataset))
    lone, sums = [], []
    for file in _without_copies(files.of("RTDOSE"), notes):
        with parsing(file):
            dataset = open_dicom(file, pixels=False)
            summation, kind = read_summation(dataset), code(dataset, "DoseType")
        if kind not in ("PHYSICAL", ""):
            notes.append(f"A dose grid of the type {kind} is left out: it is no physical dose.")
        elif len(summation.plan_uids) > 1 and all(uid in by_uid for uid in summation.plan_uids):
            sums.append(file)
        elif len(owners := by_uid.get("".join(summation.plan_uids), [])) == 1:
            owners[0].grids.append((file, summation))
            owners[0].frame = owners[0].frame or frame_of(dataset)
        else:
            lone.append(
                FoundPlan(None, "a dose grid", frame_of(dataset), grids=[(file, summation)])
            )
            lone[-1].questions["delivery"] = (
                f"{file.path.name} has no plan in the export, so its number of fractions is not"
                ' known: say how it was given, such as "external/25" or "hdr"'
            )
    if sums:
        notes.append("A sum of several plans is left out: EQD2 needs each plan's own dose.")
    for file in files.of("RTRECORD"):
        with parsing(file):
            record = open_dicom(file, pixels=False)
            for uid in uids_in(record, "ReferencedSOPInstanceUID", "ReferencedRTPlanSequence"):
                for plan in by_uid.get(uid, ()):
                    plan.recorded |= _fractions_in(record)
    plans = [plan for own in by_uid.values() for plan in own]
    for plan in plans:
        _choose_grids(plan)
    return plans + lone


def settle_deliveries(plans: Sequence[FoundPlan]) -> list[str]:
    """Mark the plans that were not delivered or are in doubt. Returns notes on what was assumed."""
    notes = []
    for is_external in (True, False):
        kind = [it for it in plans if it.file and not it.left_out and it.is_external == is_external]
        _weigh_approvals(kind)
        kind = [it for it in kind if not it.left_out]
        _weigh_records(kind)
        unsure = [it for it in kind if not it.recorded]
        notes += _weigh_beams(unsure, kind) if is_external else _weigh_implants(unsure)
        for plan in kind:
            if plan.fractions is None and plan.groups == 1:
                plan.questions["fractions"] = f"{plan} does not state its number of fractions"
    return notes


def _without_copies(files: list[InputFile], notes: list[str]) -> list[InputFile]:
    """Drop the files that are exact copies of earlier ones, and add a note if there are any."""
    firsts = list({digest_of(file): file for file in reversed(files)}.values())[::-1]
    if copies := len(files) - len(firsts):
        notes.append(f"{copies} exact copy or copies of a plan or a dose are counted once.")
    return firsts


def _plan(file: InputFile, dataset: Dataset) -> FoundPlan:
    """Describe an RTPLAN, and mark it as left out if it was evidently not delivered."""
    treatment = read_treatment(dataset)
    counts = [group.fractions for group in treatment.groups]
    plan = FoundPlan(
        file,
        plan_title(dataset),
        frame_of(dataset),
        treatment.technique,
        counts[0] if len(counts) == 1 else None,
        len(counts),
        uids_in(dataset, "ReferencedSOPInstanceUID", "ReferencedStructureSetSequence"),
        tuple(code(dataset, it) for it in ("RTPlanDate", "RTPlanTime", "RTPlanLabel")),
        code(dataset, "ApprovalStatus") == "APPROVED",
    )
    channels = (
        it for setup in delivered_setups(dataset) for it in nested(setup, "ChannelSequence")
    )
    if code(dataset, "ApprovalStatus") == "REJECTED":
        plan.left_out = "was rejected"
    elif code(dataset, "PlanIntent") in _NOT_FOR_A_PATIENT:
        plan.left_out = "is for quality assurance"
    elif plan.technique in ("hdr", "pdr") and not any(
        number(it, "ChannelTotalTime") for it in channels
    ):
        plan.left_out = "has no dwell times"
    elif plan.technique not in ("external", "hdr", "pdr"):
        plan.questions["delivered"] = f"{plan} is neither external beam, HDR nor PDR"
    return plan


def _fractions_in(record: Dataset) -> set[str]:
    """Identify a treatment record's fractions by their numbers, or else by its date."""
    kinds = ("Beam", "IonBeam", "ApplicationSetup")
    items = (it for kind in kinds for it in nested(record, f"TreatmentSession{kind}Sequence"))
    numbers = {code(it, "CurrentFractionNumber") for it in items} - {""}
    return numbers or {code(record, "TreatmentDate")}


def _choose_grids(plan: FoundPlan) -> None:
    """Keep one description of the plan's dose, where it was exported both whole and in parts."""
    kinds = [it for it in _KINDS if plan.groups == 1 or "PLAN" not in it]

    def rank(grid: tuple[InputFile, Summation]) -> int:
        return kinds.index(grid[1].kind) if grid[1].kind in kinds else len(kinds)

    best = min(map(rank, plan.grids), default=0)
    plan.grids = [it for it in plan.grids if rank(it) == best]
    parts = {(summation.group, summation.parts) for _, summation in plan.grids}
    if plan.is_external and len(parts) < len(plan.grids):
        names = " or ".join(file.path.name for file, _ in plan.grids)
        plan.questions["grid"] = f"the dose of {plan} could be {names}"
    elif plan.is_external and not plan.grids:
        plan.questions["grid"] = (
            f"{plan} has no RTDOSE in the export: add it, or set delivered = false and give a"
            " uniform external beam"
        )


def _ask(plans: Sequence[FoundPlan], key: str, question: str) -> None:
    """Give each plan this question about `key`, unless it has one already."""
    for plan in plans:
        plan.questions.setdefault(key, question)


def _weigh_approvals(plans: Sequence[FoundPlan]) -> None:
    """Leave out or question the unapproved plans, if other plans are approved.

    One with an approved rival on its scan was a draft. Any other may have been delivered.
    """
    approved = [it for it in plans if it.is_approved]
    for plan in plans:
        if approved and not (plan.is_approved or plan.recorded):
            rivals = [it for it in approved if it.scan is plan.scan]
            if any(not plan.is_external or it.fractions == plan.fractions for it in rivals):
                plan.left_out = "is not approved, whereas another plan of its scan is"
            else:
                _ask([plan], "delivered", f"{plan} is not approved, though other plans are")


def _weigh_records(plans: Sequence[FoundPlan]) -> None:
    """Question the plans whose treatment records are missing or differ from their fractions."""
    for plan in plans:
        if not plan.recorded and any(it.recorded for it in plans):
            _ask([plan], "delivered", f"{plan} has no treatment record, though other plans have")
        elif plan.recorded and plan.groups == 1 and len(plan.recorded) != plan.fractions:
            _ask([plan], "fractions", f"{plan} has records of {len(plan.recorded)} fraction(s)")


def _weigh_beams(unsure: Sequence[FoundPlan], plans: Sequence[FoundPlan]) -> list[str]:
    """Question external-beam plans that may repeat or replace each other. Returns notes.

    `unsure` are those of the `plans` that have no treatment record.
    """
    if len(plans) < 2 or not unsure:
        return []
    total, listed = sum(it.fractions or 0 for it in plans), " and ".join(map(str, plans))
    pairs = itertools.combinations(plans, 2)
    if any(a.scan is b.scan and a.fractions == b.fractions for a, b in pairs):
        _ask(unsure, "delivered", f"of {listed}, one may be a copy or an alternative of another")
    elif total > _MOST_EXTERNAL_FRACTIONS:
        _ask(
            unsure,
            "fractions",
            f"{listed} make {total} fractions, so one may have replaced a part of another: say how"
            " many of each were given",
        )
    else:
        return [
            f"The {len(plans)} external-beam plans, of {total} fractions together, are taken to"
            " have followed one another, each given in full."
        ]
    return []


def _weigh_implants(plans: Sequence[FoundPlan]) -> list[str]:
    """Question implant plans that share a scan or state too many fractions. Returns notes."""
    for scan in dict.fromkeys(it.scan for it in plans):
        if len(rivals := [it for it in plans if it.scan is scan]) > 1:
            listed = " and ".join(map(str, rivals))
            _ask(rivals, "delivered", f"{listed} are of one scan: were they all delivered?")
    counts = [it.fractions or 1 for it in plans]
    if max(counts, default=1) == 1:
        return []
    # Some clinics give each fraction's plan the number of fractions in the whole course.
    if len(plans) > 1 and (sum(counts) > _MOST_IMPLANT_FRACTIONS or min(counts) > 2):
        listed = " and ".join(map(str, plans))
        _ask(
            plans, "fractions", f"{listed} make {sum(counts)} fractions: how often was each given?"
        )
        return []
    return [
        f"The plan {it.title}, is taken to have been given {it.fractions} times, as it says."
        for it in plans
        if (it.fractions or 1) > 1
    ]
