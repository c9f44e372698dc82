"""The page on which a planner chooses a plan."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from phantomfit_dose.planning.choice import Choice
from phantomfit_dose.planning.implant import Goal, Implant
from phantomfit_dose.planning.scoring import Scored
from phantomfit_reports.charts.doses import coloured_shapes
from phantomfit_reports.charts.plan_isodoses import ISODOSES, planes
from phantomfit_reports.charts.plans import dwell_chart, front_chart, histogram_chart
from phantomfit_reports.pages import Table, chance_text, judged, render_page
from phantomfit_reports.provenance import Provenance

PAGE = "plan.html"
CLINICAL = "clinical"


def keyed_plans(choice: Choice) -> dict[str, Scored]:
    """Return the plans on offer, keyed by the names of their files, such as "front-01"."""
    plans = {f"front-{n:02}": plan for n, plan in enumerate(choice.front, 1)}
    return plans | {f"smooth-{n:02}": plan for n, plan in enumerate(choice.smooth, 1)}


def title_of(key: str) -> str:
    """Return the title of the plan with this key, such as "Plan 1" for "front-01"."""
    kind, _, number = key.partition("-")
    names = {"front": "Plan", "smooth": "Smooth plan"}
    return f"{names[kind]} {int(number)}" if number else "The file's own plan"


def unit_of(goal: Goal) -> str:
    """Return the unit of a goal's figure."""
    return ("cc" if goal.aim.in_cc else "%") if goal.aim.by_volume else "Gy"


def standing_of(implant: Implant, plan: Scored) -> str:
    """Say in a phrase how a plan stands against the protocol."""
    if not plan.within_limits:
        return "breaks a hard limit"
    if not plan.satisfactory:
        # With both margins positive, it is the added figure that misses.
        by_addition = min(plan.lci, plan.lsi) > 0 and np.isfinite(plan.added).any()
        return "misses an aim by addition" if by_addition else "misses an aim"
    return "meets every aim" + " that can be judged" * bool(implant.absent)


def choosing_page(
    choice: Choice,
    rtplans: Mapping[str, bytes],
    notes: Sequence[str],
    warnings: Sequence[str],
    provenance: Provenance,
    parameters: Sequence[Mapping[str, float]] = (),
    on_drawn: Callable[[int, int], object] = lambda *_: None,
) -> str:
    """Render the page for choosing a plan. `notes` say what was planned, and how.

    The `rtplans` are embedded in the page. A link therefore always downloads the plan that is
    shown, even if the page is copied elsewhere or later runs overwrite the files beside it.

    For a tuned front, `parameters` holds those of each plan. `on_drawn` is called with the number
    of plans drawn so far and their total.
    """
    implant, clinical = choice.implant, choice.clinical
    plans = keyed_plans(choice) | ({CLINICAL: clinical} if clinical else {})
    titles = {key: title_of(key) for key in plans}
    solid = {at: part for at, part in enumerate(implant.parts) if part.mask}
    drawn = coloured_shapes({part.rule.key: part.mask for part in solid.values() if part.mask})
    colours = {at: own.colour for at, own in zip(solid, drawn, strict=True)}
    seconds = np.array([plan.seconds for plan in plans.values()])
    cuts, numbers = planes(implant, seconds), implant.channel_numbers

    sections = []
    for n, (key, plan) in enumerate(plans.items()):
        beside = None if plan is clinical else clinical
        values = parameters[n] if n < len(parameters) else {}
        sections.append(
            {
                "key": key,
                "title": titles[key],
                "scored": plan,
                **_figures(implant, plan, beside),
                "rtplan": rtplans.get(key),
                "parameters": ", ".join(f"{name} {value:.3g}" for name, value in values.items()),
                "isodoses": [cut.picture(n, plan.seconds) for cut in cuts],
                "charts": [
                    histogram_chart(implant, plan, beside, colours),
                    dwell_chart(implant, plan.seconds, float(seconds.max()), numbers),
                ],
            }
        )
        on_drawn(n + 1, len(plans))
    return render_page(
        PAGE,
        "Choose a plan",
        warnings,
        provenance,
        "documents/plan.js",
        choice=choice,
        front=front_chart(choice, plans, titles),
        plans=sections,
        structures=[(solid[at].name, colour) for at, colour in colours.items()],
        levels=[(f"{n}%, {n / 100 * implant.reference_gy:.3g} Gy", c) for n, c in ISODOSES.items()],
        notes=notes,
        backgrounds=[cut.background(drawn) for cut in cuts],
    )


def front_table(choice: Choice, parameters: Sequence[Mapping[str, float]] = ()) -> Table:
    """Tabulate the front's plans and the file's own, with the `parameters` of tuned plans."""
    names = list(parameters[0]) if parameters else []

    def row(name: str, plan: Scored, values: Mapping[str, float]) -> list[str]:
        indices = [f"{plan.lci:+.2f}", f"{plan.lsi:+.2f}"]
        for n in range(2):
            if span := plan.index_range(n):
                indices[n] += f" ({span[0]:+.2f} to {span[1]:+.2f})"
        marks = [
            standing_of(choice.implant, plan),
            *["beats the file's"] * choice.beats_clinical(plan),
        ]
        tuned = [f"{values[it]:.3g}" if values else "" for it in names]
        return [name, *indices, *tuned, ", ".join(marks)]

    rows = [
        row(key, plan, parameters[n] if parameters else {})
        for n, (key, plan) in enumerate(zip(keyed_plans(choice), choice.front, strict=False))
    ]
    if choice.clinical:
        rows.append(row("the file's", choice.clinical, {}))
    return Table(("Plan", f"LCI, {choice.implant.protocol.lci_unit}", "LSI, Gy", *names, ""), rows)


def _figures(implant: Implant, plan: Scored, clinical: Scored | None) -> dict[str, Any]:
    """Format one plan's indices, standing and aims, beside the `clinical` plan's figures."""
    rows = []
    for n, goal in enumerate(implant.goals):
        figure = f"{plan.figures[n]:.2f} {unit_of(goal)}"
        if np.isfinite(plan.added[n]):
            figure += f" (added {plan.added[n]:.2f} Gy)"
        remark = " (hard limit)" if goal.aim.is_limit else "" if goal.aim.counted else " (reported)"
        row = [implant.parts[goal.part].name, goal.aim.text + remark]
        row.append(judged(figure, bool(plan.met[n])))
        if plan.intervals is not None and plan.chances is not None:
            row += ["{:.1f} to {:.1f}".format(*plan.intervals[n]), chance_text(plan.chances[n])]
        rows.append(row + ([f"{clinical.figures[n]:.2f}"] if clinical else []))
    indices = [f"LCI {plan.lci:+.2f} {implant.protocol.lci_unit}", f"LSI {plan.lsi:+.2f} Gy"]
    for n in range(2):
        if span := plan.index_range(n):
            indices[n] += f" ({span[0]:+.2f} to {span[1]:+.2f})"
    pulses = implant.plan.delivery.pulses
    facts = (
        f"{plan.seconds.sum():.0f} s{' a pulse' * (pulses > 1)} at {np.count_nonzero(plan.seconds)}"
        f" dwells. Outside the targets, {plan.hot_cc:.1f} cc get {implant.hot_gy:.3g} Gy."
    )
    if np.isfinite(plan.added).any():
        facts += " An aim is met only if the added figure meets it too."
    more = ["95% interval", "Chance"] * (plan.chances is not None) + ["The file's"] * bool(clinical)
    return {
        "indices": ", ".join(indices),
        "standing": judged(standing_of(implant, plan).capitalize(), plan.satisfactory),
        "aims": Table(("Structure", "Aim", "This plan", *more), rows),
        "facts": facts,
    }
