"""The page holds a section for every plan, and its script shows the one that is picked."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files

import numpy as np

from phantomfit_anatomy.writers.page import Html, document, judged, table, tag
from phantomfit_dose.planning.choice import Choice
from phantomfit_dose.planning.implant import Goal, Implant
from phantomfit_dose.planning.scoring import Scored
from phantomfit_dose.reports.choosing.charts import dwell_chart, front_chart, histogram_chart
from phantomfit_dose.reports.choosing.planes import ISODOSES, planes
from phantomfit_dose.reports.choosing.svg import shape
from phantomfit_dose.reports.pictures import coloured_shapes

PAGE = "plan.html"
CLINICAL = "clinical"


def keyed_plans(choice: Choice) -> dict[str, Scored]:
    """By the names that their files have."""
    plans = {f"front-{n:02}": plan for n, plan in enumerate(choice.front, 1)}
    return plans | {f"smooth-{n:02}": plan for n, plan in enumerate(choice.smooth, 1)}


def title_of(key: str) -> str:
    kind, _, number = key.partition("-")
    names = {"front": "Plan", "smooth": "Smooth plan"}
    return f"{names[kind]} {int(number)}" if number else "The file's own plan"


def unit_of(goal: Goal) -> str:
    """Of its figure."""
    return ("cc" if goal.aim.in_cc else "%") if goal.aim.by_volume else "Gy"


def standing_of(implant: Implant, plan: Scored) -> str:
    """How a plan stands against the protocol, as a phrase."""
    if not plan.within_limits:
        return "breaks a hard limit"
    if not plan.satisfactory:
        return "misses an aim"
    return "meets every aim" + " that can be judged" * bool(implant.absent)


def choosing_page(
    choice: Choice,
    rtplans: Mapping[str, bytes],
    notes: Sequence[str],
    warnings: Sequence[str],
    parameters: Sequence[Mapping[str, float]] = (),
) -> str:
    """Make the page. `notes` say what was planned, and how.

    The page holds the `rtplans` itself, so that a link gives the plan that is shown wherever the
    page is copied to, and whatever later runs write beside it.

    A front that was tuned has the `parameters` of each plan.
    """
    implant, clinical = choice.implant, choice.clinical
    plans = keyed_plans(choice) | ({CLINICAL: clinical} if clinical else {})
    titles = {key: title_of(key) for key in plans}
    solid = {at: part for at, part in enumerate(implant.parts) if part.mask}
    drawn = coloured_shapes({part.rule.key: part.mask for part in solid.values() if part.mask})
    colours = {at: own.colour for at, own in zip(solid, drawn, strict=True)}
    seconds = np.array([plan.seconds for plan in plans.values()])
    cuts, numbers = planes(implant, seconds), implant.channel_numbers

    figures, pictures = [], []
    for n, (key, plan) in enumerate(plans.items()):
        own = None if plan is clinical else clinical
        shown = {"data-shows": key, "hidden": ""}
        facts = _figures(implant, titles[key], plan, own)
        if key in rtplans:
            address = f"data:application/dicom;base64,{base64.b64encode(rtplans[key]).decode()}"
            facts.append(tag("p", tag("a", "Its RTPLAN", href=address, download=f"{key}.dcm")))
        if n < len(parameters):
            values = ", ".join(f"{name} {value:.3g}" for name, value in parameters[n].items())
            facts.append(tag("p", f"Parameters: {values}."))
        figures.append(tag("div", *facts, **shown))
        charts = (
            histogram_chart(implant, plan, own, colours),
            dwell_chart(implant, plan.seconds, float(seconds.max()), numbers),
        )
        isodoses = tag("div", *(cut.picture(n, plan.seconds) for cut in cuts), class_="planes")
        pictures.append(tag("div", isodoses, tag("div", *charts, class_="pair"), **shown))
    structures = ((solid[at].name, colour) for at, colour in colours.items())
    levels = ((f"{n}%, {n / 100 * implant.reference_gy:.3g} Gy", c) for n, c in ISODOSES.items())
    left = [front_chart(choice, plans, titles), *_controls(choice, plans, titles)]
    return document(
        "Choose a plan",
        warnings,
        tag("noscript", "This page needs scripts to show a plan."),
        tag("div", tag("div", *left), tag("div", *figures, id="figures"), class_="pair"),
        _legend(structures, "area"),
        _legend(levels, "line"),
        *pictures,
        tag(
            "p",
            "Isodoses are the physical dose of one fraction, and dots are dwells in use.",
            " Dashed histograms are those of the file's own plan." * bool(clinical),
        ),
        tag("h2", "What was planned"),
        tag("ul", *(tag("li", note) for note in notes)),
        shape("svg", tag("defs", *(cut.background(drawn) for cut in cuts)), class_="shared"),
        style=files(__package__).joinpath("page.css").read_text(encoding="utf-8"),
        script=files(__package__).joinpath("page.js").read_text(encoding="utf-8"),
    )


def _controls(choice: Choice, plans: Mapping[str, Scored], titles: Mapping[str, str]) -> list[Html]:
    first = choice.suggested
    options = (
        tag("option", titles[key], value=key, **({"selected": ""} if plan is first else {}))
        for key, plan in plans.items()
    )
    controls = [tag("label", "Show ", tag("select", *options, id="plan"))]
    text = "Dots are the front: pick one." + " The square is the file's own plan." * (
        CLINICAL in plans
    )
    if choice.smooth:
        slider = tag("input", type="range", id="slider", min="1", max=str(len(choice.smooth)))
        controls.append(tag("label", "Slide from sparing ", slider, " to coverage"))
        text += " Along the line, dwell times change smoothly."
    if not all(plan.within_limits for plan in choice.front):
        text += " A hollow mark breaks a hard limit."
    if first.spread is not None:
        text += " The cross is the range over alternative fits."
    return [tag("div", *controls, class_="controls"), tag("p", text, class_="hint")]


def _figures(implant: Implant, title: str, plan: Scored, clinical: Scored | None) -> list[Html]:
    unit, rows, has_added = implant.protocol.lci_unit, [], bool(np.isfinite(plan.added).any())
    for n, goal in enumerate(implant.goals):
        figure = f"{plan.figures[n]:.2f} {unit_of(goal)}"
        if np.isfinite(plan.added[n]):
            figure += f" (added {plan.added[n]:.2f} Gy)"
        remark = " (hard limit)" if goal.aim.is_limit else "" if goal.aim.counted else " (reported)"
        row = [implant.parts[goal.part].name, goal.aim.text + remark]
        row.append(judged(figure, bool(plan.met[n])))
        rows.append(row + ([f"{clinical.figures[n]:.2f}"] if clinical else []))
    indices = [f"LCI {plan.lci:+.2f} {unit}", f"LSI {plan.lsi:+.2f} Gy"]
    for n in range(2):
        if span := plan.index_range(n):
            indices[n] += f" ({span[0]:+.2f} to {span[1]:+.2f} over the fits)"
    verdict = judged(standing_of(implant, plan).capitalize(), plan.satisfactory)
    pulses = implant.plan.delivery.pulses
    facts = (
        f"{plan.seconds.sum():.0f} s{' a pulse' * (pulses > 1)} at {np.count_nonzero(plan.seconds)}"
        f" dwells. Outside the targets, {plan.hot_cc:.1f} cc get {implant.hot_gy:.3g} Gy. "
    )
    return [
        tag("h2", title),
        tag("p", ", ".join(indices), ". ", verdict, class_="indices"),
        table(("Structure", "Aim", "This plan", *(["The file's"] if clinical else [])), rows),
        tag("p", facts, "An aim is met only if the added figure meets it too." * has_added),
    ]


def _legend(entries: Iterable[tuple[str, str]], kind: str) -> Html:
    items = (tag("span", tag("i", class_=kind, style=f"color:{c}"), text) for text, c in entries)
    return tag("div", *items, class_="legend")
