"""Presents the plans that `plan` or `tune` offers: as figures, as RTPLANs and as a page."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from phantomfit_anatomy.writers.dicom.objects import Study, new_uid
from phantomfit_common.output_folders import write_files
from phantomfit_dose.planning.choice import Choice
from phantomfit_dose.planning.implant import Implant
from phantomfit_dose.planning.scoring import Scored
from phantomfit_dose.planning.synthetic import is_synthetic
from phantomfit_dose.writers.rtplan import Batch, plan_bytes
from phantomfit_operations.planning.inputs import ReadImplant
from phantomfit_operations.progress import Callback, counter, report
from phantomfit_operations.requests import File
from phantomfit_operations.results import OperationResult, Overview
from phantomfit_reports.pages import Table
from phantomfit_reports.plan import PAGE as PAGE
from phantomfit_reports.plan import choosing_page, front_table, keyed_plans, unit_of
from phantomfit_reports.provenance import Provenance

PLANS = "plans"
SCORING = "structures scored on dense points"
_OUTDATED = (f"{PLANS}/front-[0-9][0-9].dcm", f"{PLANS}/smooth-[0-9][0-9].dcm")


@dataclass(eq=False, repr=False)
class Plans(OperationResult):
    """Holds a front of plans, from the most sparing to the most covering.

    Attributes:
        notes: What was planned, and how.
        parameters: For tuned plans, each one's parameters.
        more_files: The content of further files to save, by name.
        more_figures: Further entries of `to_dict`.
    """

    read: ReadImplant
    choice: Choice
    notes: list[str]
    keep_patient: bool
    provenance: Provenance
    parameters: Sequence[Mapping[str, float]] = ()
    more_files: Mapping[str, bytes] = field(default_factory=dict)
    more_figures: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.warnings = self.read.warnings

    @property
    def dwell_times(self) -> dict[str, Any]:
        """Each plan's dwell times (n,) in seconds, by the plan's name."""
        return {key: plan.seconds for key, plan in keyed_plans(self.choice).items()}

    @property
    def front_table(self) -> Table:
        return front_table(self.choice, self.parameters)

    @property
    def outcome(self) -> str:
        """A sentence on how many plans meet the aims, and how many beat the file's own."""
        return _outcome(self.choice)

    def table(self) -> list[dict[str, Any]]:
        """Give a row for each plan, with its indices and the figure of each aim."""
        rows = []
        for key, plan in keyed_plans(self.choice).items():
            own = _json(self.read.implant, plan)
            facts = {name: own[name] for name in ("lci", "lsi", "within_limits", "seconds")}
            aims = {f"{it['structure']} {it['aim']}": it["value"] for it in own["aims"]}
            rows.append({"plan": key, "meets_aims": bool(plan.satisfactory), **facts, **aims})
        return rows

    def saved(self, out: File | None, progress: Callback | None = None) -> Self:
        """Save the result if a folder is named, and return it."""
        if out is not None:
            self.files = self.save(out, progress)
        return self

    def save(self, folder: File, progress: Callback | None = None) -> dict[str, Path]:
        """Write the page, and each plan as an RTPLAN."""
        plans = keyed_plans(self.choice)
        report(progress, f"Writing {len(plans)} plans and their page.")
        rtplans = _rtplans(self.read.implant, plans, keep_patient=self.keep_patient)
        page = choosing_page(
            self.choice,
            rtplans,
            [*self.notes, self.outcome],
            self.read.page_warnings,
            self.provenance,
            self.parameters,
            counter(progress, "plans drawn"),
        )
        files = {f"{PLANS}/{key}.dcm": content for key, content in rtplans.items()}
        files |= {PAGE: page.encode(), **self.read.synthetic_files, **self.more_files}
        return write_files(Path(folder), files, _OUTDATED)

    def _figures(self) -> dict[str, Any]:
        implant, choice = self.read.implant, self.choice
        entries = [{"name": key, **_json(implant, it)} for key, it in keyed_plans(choice).items()]
        for entry, values in zip(entries, self.parameters, strict=False):
            entry["parameters"] = values
        return {
            "lci_unit": implant.protocol.lci_unit,
            "reference_gy": implant.reference_gy,
            "fractions": implant.course.delivery.fractions,
            "clinical": choice.clinical and _json(implant, choice.clinical),
            "front": entries[: len(choice.front)],
            "smooth": entries[len(choice.front) :],
            "not_judged": list(implant.absent),
            "notes": [*self.notes, self.outcome],
            **self.more_figures,
        }

    def _overview(self) -> Overview:
        return Overview(self.outcome, [self.front_table], None, self.notes)


def _rtplans(
    implant: Implant, plans: Mapping[str, Scored], *, keep_patient: bool
) -> dict[str, bytes]:
    """Encode each plan as the bytes of an RTPLAN, by the plan's name."""
    points = np.array([point.position for point in implant.plan.points]).reshape(-1, 3)
    batch = Batch(
        *(implant.plan, implant.template, implant.rates(points).astype(float)),
        *(implant.reference_gy, not implant.course.in_eqd2, implant.course.delivery.fractions),
        *(keep_patient, Study(), new_uid()),
    )
    kind = "synthetic " * is_synthetic(implant.template)
    return {
        key: plan_bytes(
            batch, plan.seconds, number, f"{kind}{key}, LCI {plan.lci:+.2f}, LSI {plan.lsi:+.2f}"
        )
        for number, (key, plan) in enumerate(plans.items(), 1)
    }


def _json(implant: Implant, plan: Scored) -> dict[str, Any]:
    """Describe a plan's indices, aims and hard limits as a dict, for JSON output."""
    aims, limits = list[dict[str, Any]](), list[dict[str, Any]]()
    for n, goal in enumerate(implant.goals):
        low, high = (None, None) if plan.intervals is None else plan.intervals[n].tolist()
        (limits if goal.aim.is_limit else aims).append(
            {
                "structure": implant.parts[goal.part].name,
                "aim": goal.aim.text,
                "value": float(plan.figures[n]),
                "added_gy": float(plan.added[n]) if np.isfinite(plan.added[n]) else None,
                "unit": unit_of(goal),
                "low": low,
                "high": high,
                "chance": None if plan.chances is None else float(plan.chances[n]),
                "met": bool(plan.met[n]),
                "counted": goal.aim.counted,
            }
        )
    return {
        "lci": plan.lci,
        "lsi": plan.lsi,
        "lci_range": plan.index_range(0),
        "lsi_range": plan.index_range(1),
        "aims": aims,
        "limits": limits,
        "within_limits": plan.within_limits,
        "hot_cc": plan.hot_cc,
        "seconds": round(float(plan.seconds.sum()), 3),
    }


def _outcome(choice: Choice) -> str:
    """Say how many plans meet the aims, break a hard limit, and beat the file's own plan."""
    good = sum(plan.satisfactory for plan in choice.front)
    text = f"Of {len(choice.front)} plans on the front, {good or 'none'} meet every aim"
    text += " that can be judged" * bool(choice.implant.absent)
    if breaking := sum(not plan.within_limits for plan in choice.front):
        text += f", {breaking} break a hard limit"
    if choice.clinical is None:
        return f"{text}. The file has no times of its own."
    better = sum(map(choice.beats_clinical, choice.front))
    return f"{text}, and {better or 'none'} beat the file's own in both indices."
