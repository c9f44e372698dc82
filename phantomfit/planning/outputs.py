"""The plans as RTPLANs, the page, and what is printed of them."""

import json
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from phantomfit.planning.inputs import Inputs
from phantomfit.terminal.printing import RESEARCH, print_table, say
from phantomfit_anatomy.writers.dicom.objects import Study, new_uid
from phantomfit_common.output_folders import write_files
from phantomfit_common.text import printable
from phantomfit_dose.planning.choice import Choice
from phantomfit_dose.planning.implant import Implant
from phantomfit_dose.planning.scoring import Scored
from phantomfit_dose.planning.synthetic import is_synthetic
from phantomfit_dose.reports.choosing.page import (
    PAGE,
    choosing_page,
    keyed_plans,
    standing_of,
    unit_of,
)
from phantomfit_dose.writers.rtplan import Batch, plan_bytes

_PLANS = "plans"
_OUTDATED = (f"{_PLANS}/front-[0-9][0-9].dcm", f"{_PLANS}/smooth-[0-9][0-9].dcm")


def report_choice(
    folder: Path,
    inputs: Inputs,
    choice: Choice,
    notes: Sequence[str],
    *,
    keep_patient: bool,
    as_json: bool,
    parameters: Sequence[Mapping[str, float]] = (),
    more_files: Mapping[str, bytes] | None = None,
    more: Mapping[str, Any] | None = None,
) -> None:
    """Writes the files, and prints. Tuned plans have `parameters`, and `more` joins the JSON."""
    implant, plans, notes = inputs.implant, keyed_plans(choice), [*inputs.notes, *notes]
    links = {key: f"{_PLANS}/{key}.dcm" for key in plans}
    rtplans, outcome = _rtplans(implant, plans, keep_patient=keep_patient), _outcome(choice)
    page = choosing_page(choice, rtplans, [*notes, outcome], inputs.page_warnings, parameters)
    files = {links[key]: content for key, content in rtplans.items()} | {PAGE: page.encode()}
    write_files(folder, {**files, **inputs.synthetic_files, **(more_files or {})}, _OUTDATED)
    if not as_json:
        for note in notes:
            say(textwrap.fill(printable(note), 100, subsequent_indent="  "))
        _print_front(choice, parameters)
        say(f"\n{outcome}\nChoose on {folder / PAGE}; the RTPLANs are in {folder / _PLANS}.")
        say(RESEARCH)
        return
    entries = [
        {**_json(implant, it), "file": str(folder / links[key])} for key, it in plans.items()
    ]
    for entry, values in zip(entries, parameters, strict=False):
        entry["parameters"] = values
    report = {
        "lci_unit": implant.protocol.lci_unit,
        "reference_gy": implant.reference_gy,
        "fractions": implant.course.delivery.fractions,
        "clinical": choice.clinical and _json(implant, choice.clinical),
        "front": entries[: len(choice.front)],
        "smooth": entries[len(choice.front) :],
        "not_judged": list(implant.absent),
        "page": str(folder / PAGE),
        "notes": [*notes, outcome],
        "warnings": inputs.warnings,
    }
    say(json.dumps(report | dict(more or {})))


def _rtplans(
    implant: Implant, plans: Mapping[str, Scored], *, keep_patient: bool
) -> dict[str, bytes]:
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
    aims, limits = list[dict[str, Any]](), list[dict[str, Any]]()
    for n, goal in enumerate(implant.goals):
        (limits if goal.aim.is_limit else aims).append(
            {
                "structure": implant.parts[goal.part].name,
                "aim": goal.aim.text,
                "value": float(plan.figures[n]),
                "added_gy": float(plan.added[n]) if np.isfinite(plan.added[n]) else None,
                "unit": unit_of(goal),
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


def _print_front(choice: Choice, parameters: Sequence[Mapping[str, float]]) -> None:
    def row(name: str, plan: Scored) -> list[str]:
        indices = [f"{plan.lci:+.2f}", f"{plan.lsi:+.2f}"]
        for n in range(2):
            if span := plan.index_range(n):
                indices[n] += f" ({span[0]:+.2f} to {span[1]:+.2f})"
        marks = {
            standing_of(choice.implant, plan): plan.satisfactory or not plan.within_limits,
            "beats the file's": choice.beats_clinical(plan),
        }
        return [name, *indices, ", ".join(mark for mark, holds in marks.items() if holds)]

    rows = [row(key, plan) for key, plan in keyed_plans(choice).items() if key.startswith("front")]
    for own, values in zip(rows, parameters, strict=False):
        own[3:3] = (f"{value:.3g}" for value in values.values())
    names = list(parameters[0]) if parameters else []
    if choice.clinical:
        rows.append(row("the file's", choice.clinical))
        rows[-1][3:3] = [""] * len(names)
    say()
    print_table(
        ("Plan", f"LCI, {choice.implant.protocol.lci_unit}", "LSI, Gy", *names, ""), rows, ""
    )


def _outcome(choice: Choice) -> str:
    good = sum(plan.satisfactory for plan in choice.front)
    text = f"Of {len(choice.front)} plans on the front, {good or 'none'} meet every aim"
    text += " that can be judged" * bool(choice.implant.absent)
    if breaking := sum(not plan.within_limits for plan in choice.front):
        text += f", {breaking} break a hard limit"
    if choice.clinical is None:
        return f"{text}. The file has no times of its own."
    better = sum(map(choice.beats_clinical, choice.front))
    return f"{text}, and {better or 'none'} beat the file's own in both indices."
