"""The plans as RTPLANs, the page, and what is printed of them."""

import json
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from phantomfit.planning.inputs import Inputs
from phantomfit.terminal.printing import RESEARCH, print_table, printable
from phantomfit_anatomy.writers.dicom.objects import Study, new_uid
from phantomfit_common.writing import replacing, writing
from phantomfit_dose.planning.choice import Choice
from phantomfit_dose.planning.implant import Implant
from phantomfit_dose.planning.scoring import Scored
from phantomfit_dose.planning.synthetic import is_synthetic
from phantomfit_dose.reports.choosing.page import PAGE, choosing_page, keyed_plans, unit_of
from phantomfit_dose.writers.rtplan import Batch, write_plan

_PLANS = "plans"


def report_choice(
    folder: Path,
    inputs: Inputs,
    choice: Choice,
    notes: Sequence[str],
    *,
    keep_patient: bool,
    as_json: bool,
    parameters: Sequence[Mapping[str, float]] = (),
    more: Mapping[str, Any] | None = None,
) -> None:
    """Writes the files, and prints. Tuned plans have `parameters`, and `more` joins the JSON."""
    implant, plans, notes = inputs.implant, keyed_plans(choice), [*inputs.notes, *notes]
    links = {key: f"{_PLANS}/{key}.dcm" for key in plans}
    _write_plans(folder, implant, plans, links, keep_patient=keep_patient)
    outcome = _outcome(choice)
    with replacing(folder / PAGE) as draft:
        page = choosing_page(choice, links, [*notes, outcome], inputs.page_warnings, parameters)
        draft.write_text(page, encoding="utf-8")
    if not as_json:
        for note in notes:
            print(textwrap.fill(printable(note), 100, subsequent_indent="  "))
        _print_front(choice, parameters)
        print(f"\n{outcome}\nChoose on {folder / PAGE}; the RTPLANs are in {folder / _PLANS}.")
        print(RESEARCH)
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
        "page": str(folder / PAGE),
        "notes": [*notes, outcome],
        "warnings": inputs.warnings,
    }
    print(json.dumps(report | dict(more or {})))


def _write_plans(
    folder: Path,
    implant: Implant,
    plans: Mapping[str, Scored],
    links: Mapping[str, str],
    *,
    keep_patient: bool,
) -> None:
    points = np.array([point.position for point in implant.plan.points]).reshape(-1, 3)
    batch = Batch(
        *(implant.plan, implant.template, implant.rates(points).astype(float)),
        *(implant.reference_gy, not implant.course.in_eqd2, implant.course.delivery.fractions),
        *(keep_patient, Study(), new_uid()),
    )
    kind = "synthetic " * is_synthetic(implant.template)
    for number, (key, plan) in enumerate(plans.items(), 1):
        with replacing(folder / links[key]) as draft:
            name = f"{kind}{key}, LCI {plan.lci:+.2f}, LSI {plan.lsi:+.2f}"
            write_plan(draft, batch, plan.seconds, number, name)
    # An earlier run's further plans would pass for this one's.
    for pattern in ("front-[0-9][0-9].dcm", "smooth-[0-9][0-9].dcm"):
        for path in (folder / _PLANS).glob(pattern):
            if path.stem not in plans:
                with writing(path):
                    path.unlink()


def _json(implant: Implant, plan: Scored) -> dict[str, Any]:
    aims = [
        {
            "structure": implant.parts[goal.part].name,
            "aim": goal.aim.text,
            "value": figure,
            "unit": unit_of(goal),
            "met": margin > 0,
            "counted": goal.aim.counted,
        }
        for goal, figure, margin in zip(
            implant.goals, plan.figures.tolist(), plan.margins.tolist(), strict=True
        )
    ]
    spans = (None, None) if plan.spread is None else plan.spread.T.tolist()
    return {
        "lci": plan.lci,
        "lsi": plan.lsi,
        "lci_range": spans[0],
        "lsi_range": spans[1],
        "aims": aims,
        "hot_cc": plan.hot_cc,
        "seconds": round(float(plan.seconds.sum()), 3),
    }


def _print_front(choice: Choice, parameters: Sequence[Mapping[str, float]]) -> None:
    def row(name: str, plan: Scored) -> list[str]:
        indices = [f"{plan.lci:+.2f}", f"{plan.lsi:+.2f}"]
        for n, (low, high) in enumerate(() if plan.spread is None else plan.spread.T):
            indices[n] += f" ({low:+.2f} to {high:+.2f})"
        marks = {
            "meets every aim": plan.satisfactory,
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
    print()
    print_table(
        ("Plan", f"LCI, {choice.implant.protocol.lci_unit}", "LSI, Gy", *names, ""), rows, ""
    )


def _outcome(choice: Choice) -> str:
    good = sum(plan.satisfactory for plan in choice.front)
    text = f"Of {len(choice.front)} plans on the front, {good or 'none'} meet every aim"
    if choice.clinical is None:
        return f"{text}. The file has no times of its own."
    better = sum(map(choice.beats_clinical, choice.front))
    return f"{text}, and {better or 'none'} beat the file's own in both indices."
