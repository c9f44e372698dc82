"""Draws the front of plans, and one plan's histograms and dwell times."""

from collections.abc import Mapping, Sequence

import numpy as np
from markupsafe import Markup

from phantomfit_anatomy.grid import Array
from phantomfit_dose.planning.choice import Choice
from phantomfit_dose.planning.implant import Implant
from phantomfit_dose.planning.scoring import Scored, curve_gy
from phantomfit_reports.charts.svg import Chart, drawing, path, shape

_WIDTH, _HEIGHT = 560, 320
_FRONT_HEIGHT = 400


def front_chart(choice: Choice, plans: Mapping[str, Scored], titles: Mapping[str, str]) -> Markup:
    """Plot the plans' LSI against their LCI as SVG. Each mark carries its plan's key."""
    places = {key: np.array([plan.lci, plan.lsi]) for key, plan in plans.items()}
    every = np.vstack([np.zeros(2), *places.values()])
    room = 0.07 * np.maximum(np.ptp(every, axis=0), 1)
    chart = Chart(every.min(axis=0) - room, every.max(axis=0) + room, _WIDTH, _FRONT_HEIGHT)
    (left, bottom), (right, top) = chart.at(np.array([np.zeros(2), chart.high]))
    unit = choice.implant.protocol.lci_unit
    parts = [
        shape("rect", x=left, y=top, width=right - left, height=bottom - top, class_="corner"),
        *chart.axes(f"Least coverage index ({unit})", "Least sparing index (Gy)"),
        shape("text", "Both margins are positive", x=right - 4, y=top + 15, text_anchor="end"),
    ]
    if choice.smooth:
        curve = np.array([(plan.lci, plan.lsi) for plan in choice.smooth])
        parts.append(path([chart.at(curve)], class_="smooth"))
    for key, plan in sorted(plans.items(), key=lambda pair: not pair[0].startswith("smooth")):
        (x, y), kind = chart.at(places[key]), key.partition("-")[0]
        marks = [shape("title", f"{titles[key]}: LCI {plan.lci:+.2f}, LSI {plan.lsi:+.2f}")]
        if plan.spread is not None:
            ends = np.tile(places[key], (2, 2, 1))
            ends[0, :, 0], ends[1, :, 1] = plan.spread.T
            marks.append(path(chart.at(ends), class_="spread"))
        beyond = "" if plan.within_limits else " beyond"
        if kind == "clinical":
            marks.append(shape("rect", x=x - 6, y=y - 6, width=12, height=12))
        else:
            marks.append(shape("circle", cx=x, cy=y, r=5 if kind == "front" else 2.5))
        parts.append(shape("g", *marks, class_=f"mark {kind}{beyond}", data_plan=key))
    return drawing(_WIDTH, _FRONT_HEIGHT, "The front of plans", *parts)


def histogram_chart(
    implant: Implant, plan: Scored, clinical: Scored | None, colours: Mapping[int, str]
) -> Markup:
    """Draw a plan's dose-volume histograms as SVG, with those of the `clinical` plan if given.

    `colours` holds the colour of each of the implant's parts that has a volume, by its index.
    """
    gy = curve_gy(implant)
    chart = Chart(np.array([gy[0], 0]), np.array([gy[-1], 102]), _WIDTH, _HEIGHT)
    dose = "Total EQD2" if implant.course.in_eqd2 else "Dose"
    parts = chart.axes(f"{dose} (Gy)", "Volume (%)")
    for own, kind in ((clinical, "curve own"), (plan, "curve")):
        for at, colour in colours.items() if own else ():
            assert own is not None
            percent = own.curves[at]
            # A flat stretch of the curve needs only its end points.
            bends = np.convolve(np.abs(np.diff(percent, prepend=-1, append=-1)), [1, 1], "valid")
            line = chart.at(np.column_stack([gy, percent])[bends > 1e-3])
            parts.append(path([line], class_=kind, stroke=colour))
    return drawing(_WIDTH, _HEIGHT, "Dose-volume histograms", *parts)


def dwell_chart(implant: Implant, seconds: Array, most_s: float, numbers: Sequence[str]) -> Markup:
    """Draw the dwell times as SVG bars, grouped by channel. `numbers` label the channels."""
    channels = implant.plan.channels
    places = np.arange(len(seconds)) + 2.0 * channels + 1
    chart = Chart(np.zeros(2), np.array([places[-1] + 1, 1.03 * most_s]), _WIDTH, _HEIGHT)
    unit = "s a pulse" if implant.plan.delivery.pulses > 1 else "s"
    parts = chart.axes("Channel, from its first dwell", f"Dwell time ({unit})", numbered=False)
    bars = [chart.at(np.array([(x, 0), (x, t)])) for x, t in zip(places, seconds, strict=True) if t]
    parts.append(path(bars, class_="bars", stroke_width=0.8 * (_WIDTH - 60) / (places[-1] + 1)))
    for channel, name in enumerate(numbers):
        x, y = chart.at(np.array([places[channels == channel].mean(), 0]))
        parts.append(shape("text", name, x=x, y=y + 16, text_anchor="middle"))
    return drawing(_WIDTH, _HEIGHT, "Dwell times", *parts)
