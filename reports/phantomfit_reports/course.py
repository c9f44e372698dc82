"""A course's tables, and its page."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from phantomfit_anatomy.grid import Array
from phantomfit_dose.accumulation import PointTotal
from phantomfit_dose.judging import Judgement
from phantomfit_reports import accumulation
from phantomfit_reports.accumulation import accumulated_json, total_cells
from phantomfit_reports.course_sum import CourseFigure, StructureSum
from phantomfit_reports.pages import Table, number

PAGE = "course.html"

_DIRECTIONS = (("right", "left"), ("anterior", "posterior"), ("inferior", "superior"))
_NO_MORE = CourseFigure(None, None)


def structure_json(own: StructureSum, judgement: Judgement) -> dict[str, Any]:
    """Describe a structure for JSON as `accumulate` does, plus the figures that a course adds."""
    found = accumulated_json(own.result, judgement)
    for total, figure in zip(own.result.totals, own.figures, strict=True):
        found[total.figure] |= figure_json(figure)
    found["shares_gy"] = None if own.shares_gy is None else own.shares_gy.tolist()
    found["hot_spots"] = {
        label: {"position": spot.position.round(1).tolist(), "overlap": spot.overlap}
        for label, spot in own.hot_spots.items()
    }
    return found


def figure_json(figure: CourseFigure) -> dict[str, Any]:
    """Return the JSON fields that a course adds to one total."""
    return {"uniform_external_gy": figure.uniform_gy, "withheld": figure.withheld}


def totals_table(
    sums: Sequence[StructureSum], points: Sequence[PointTotal], judgement: Judgement
) -> Table:
    """Tabulate a course's totals and uniform-beam figures, marking totals that are withheld."""
    named = [
        (own.result.region.name, total, figure)
        for own in sums
        for total, figure in zip(own.result.totals, own.figures, strict=True)
    ]
    rows = [
        total_cells(name, total, judgement)
        | {"Uniform beam": number(figure.uniform_gy, ".1f")}
        | ({"Accumulated": "withheld"} if figure.withheld else {})
        for name, total, figure in (*named, *((it.name, it.total, _NO_MORE) for it in points))
    ]
    return accumulation.totals_table(rows)


def withheld_notes(sums: Sequence[StructureSum]) -> list[str]:
    """Write one sentence for each reason for withholding figures, naming those figures."""
    names: dict[str, list[str]] = {}
    for own in sums:
        for total, figure in zip(own.result.totals, own.figures, strict=True):
            if figure.withheld:
                names.setdefault(figure.withheld, []).append(
                    f"{own.result.region.name} {total.figure}"
                )
    return [f"Withheld, because {why}: {', '.join(own)}." for why, own in names.items()]


def shares_table(
    sums: Sequence[StructureSum], doses: Sequence[str], uniform_gy: Mapping[str, float]
) -> Table:
    """Tabulate each dose's contribution to each structure's first total, in Gy and per cent.

    `doses` are the columns' titles. `uniform_gy` holds a uniform beam's EQD2 by structure, or is
    empty.
    """
    rows = []
    for own in sums:
        if own.shares_gy is not None:
            name = own.result.region.name
            parts = np.r_[[uniform_gy[name]] if uniform_gy else [], own.shares_gy]
            rows.append([name, *(f"{gy:.1f} ({gy / parts.sum():.0%})" for gy in parts)])
    return Table(("Structure", *["uniform beam"] * bool(uniform_gy), *doses), rows)


def hot_spots_table(sums: Sequence[StructureSum], centre: Array) -> Table:
    """Tabulate each organ's hot spots, with their offsets from `centre` (3,).

    Each row has a button that moves the slice viewer to the spot.
    """
    rows = []
    for own in sums:
        for n, (label, spot) in enumerate(own.hot_spots.items()):
            offsets = zip(spot.position - centre, _DIRECTIONS, strict=True)
            place = ", ".join(f"{abs(mm):.0f} mm {words[int(mm > 0)]}" for mm, words in offsets)
            button = Markup('<button type="button" data-goes-to="{}">Show</button>')
            overlap = f"{spot.overlap:.0%}" if n else ""
            rows.append(
                [
                    own.result.region.name * (not n),
                    label,
                    place,
                    overlap,
                    button.format(spot.position.round(1).tolist()),
                ]
            )
    return Table(("Organ", "Dose", "Place", "Overlap with the sum's hot spot", ""), rows)
