"""A cohort's table, charts and page. They identify patients only by their codes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from phantomfit_anatomy.roles.names import TARGET_VOLUMES
from phantomfit_dose.embrace import AIMS
from phantomfit_reports.charts.png import png
from phantomfit_reports.pages import Table, judged, number, render_page
from phantomfit_reports.provenance import Provenance

PAGE = "cohort.html"

Row = dict[str, Any]

_FIGURES = {
    f"{role.replace('-', '_')}_{aim.figure}": (role, aim)
    for role, aims in AIMS.items()
    for aim in aims
}
_VALUES = (
    *("accumulated_gy", "low_gy", "high_gy", "added_gy", "uniform_external_gy"),
    *("standing", "chance_of_aim", "chance_of_limit"),
)
_LEVELS = ("good", "doubtful", "poor")


def cohort_rows(courses: Mapping[str, Mapping[str, Any] | None]) -> list[Row]:
    """Make a row for each patient from her course's figures. All rows have the same columns.

    A course that failed is given as None.
    """
    rows = []
    for code, course in courses.items():
        scans = course["scans"] if course else []
        levels = [it["verdict"]["level"] for it in scans if it["verdict"]]
        row = {
            "patient": code,
            "state": "failed" if course is None else "completed",
            "keeps_limits": course and course["answer"]["meets"],
            "worst_verdict": max(levels, key=_LEVELS.index, default=None),
            "scans": course and len(scans),
            "implant_fractions": course
            and sum(it["fractions"] for it in scans if it["kind"] != "external"),
            "assumed_uniform_gy": course and course["external"]["gy"],
            "warnings": course and len(course["warnings"]),
        }
        structures = {it["role"]: it for it in (course["structures"] if course else ())}
        for name, (role, aim) in _FIGURES.items():
            own = structures.get(role, {}).get(aim.figure, {})
            for key in _VALUES:
                row[f"{name}_{key}"] = round(it, 2) if isinstance(it := own.get(key), float) else it
        rows.append(row)
    return rows


def patients_table(rows: Sequence[Row]) -> Table:
    """Tabulate each patient's standing, her worst fit and her accumulated doses."""
    names, words = _present(rows), {True: "kept", False: "broken", None: "not known"}
    lines = [
        [
            row["patient"],
            "failed" if row["state"] == "failed" else words[row["keeps_limits"]],
            _missed_aims(row, names),
            row["worst_verdict"] or "–",
            *(number(row[f"{name}_accumulated_gy"], ".1f") for name in names),
        ]
        for row in rows
    ]
    return Table(("Patient", "Limits", "Outside an aim", "Worst fit", *map(_title, names)), lines)


def _missed_aims(row: Row, names: Sequence[str]) -> str:
    """Name the figures that are outside their aims, whether accumulated or added."""
    standings = {name: it for name in names if (it := row[f"{name}_standing"])}
    missed = [_title(name) for name, it in standings.items() if it != "meets the aim"]
    return ", ".join(missed) or ("none" if standings else "–")


def cohort_picture(rows: Sequence[Row]) -> bytes | None:
    """Plot the accumulated figures against the added and uniform-beam ones, as a PNG.

    Returns None if no patient has any figure.
    """
    if not (names := _present(rows)):
        return None
    columns = min(len(names), 3)
    lines = -(-len(names) // columns)
    figure = Figure(figsize=(4.2 * columns, 3.9 * lines + 0.4), dpi=90, layout="constrained")
    kinds = {
        "added_gy": ("Added", "o", "#0072B2"),
        "uniform_external_gy": ("Uniform beam", "^", "#D55E00"),
    }
    for place, name in enumerate(names, 1):
        axes, aim = figure.add_subplot(lines, columns, place), _FIGURES[name][1]
        accumulated = _column(rows, f"{name}_accumulated_gy")
        for key, (label, marker, colour) in kinds.items():
            style: dict[str, Any] = {"color": colour, "alpha": 0.75, "label": label * (place == 1)}
            axes.plot(_column(rows, f"{name}_{key}"), accumulated, marker, **style)
        level = aim.limit_gy or aim.aim_gy
        ends = [*axes.get_xlim(), *axes.get_ylim(), level - 2, level + 2]
        span = min(ends) - 1, max(ends) + 1
        axes.plot(span, span, color="#9aa6b6", linewidth=1, label="Equal" * (place == 1))
        for line in (axes.axhline, axes.axvline):
            label = "EMBRACE II's limit, or else its aim" * (place == 1 and line == axes.axhline)
            line(level, color="black", linestyle="--", linewidth=0.8, label=label)
        axes.set(
            title=_title(name),
            xlim=span,
            ylim=span,
            xlabel="Added or uniform-beam figure (Gy)",
            ylabel="Accumulated (Gy)",
        )
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return png(figure)


def cohort_page(rows: Sequence[Row], provenance: Provenance) -> str:
    """Render the cohort's page from the rows of `cohort_rows`."""
    patients, marks = patients_table(rows), {"kept": True, "broken": False, "failed": False}
    marked = [[it[0], judged(it[1], marks.get(it[1])), *it[2:]] for it in patients.rows]
    outcomes = [it[1] for it in patients.rows]
    return render_page(
        PAGE,
        "The cohort's accumulated doses",
        [],
        provenance,
        counts={
            outcome: outcomes.count(outcome)
            for outcome in ("kept", "broken", "not known", "failed")
        },
        assumed=sum(bool(row["assumed_uniform_gy"]) for row in rows),
        summary=_summary(rows),
        picture=cohort_picture(rows),
        patients=Table(patients.header, marked),
    )


def _summary(rows: Sequence[Row]) -> Table:
    """Tabulate each figure's median and range, and its differences from the two simpler figures."""

    def spread(values: np.ndarray, form: str) -> str:
        if not len(values := values[np.isfinite(values)]):
            return "–"
        return f"{np.median(values):{form}} ({values.min():{form}} to {values.max():{form}})"

    lines = []
    for name in _present(rows):
        keys = ("accumulated_gy", "added_gy", "uniform_external_gy")
        accumulated, added, uniform = (_column(rows, f"{name}_{key}") for key in keys)
        broken = sum(row[f"{name}_standing"] == "beyond the limit" for row in rows)
        lines.append(
            [
                _title(name),
                str(np.isfinite(accumulated).sum()),
                spread(accumulated, ".1f"),
                spread(accumulated - added, "+z.1f"),
                spread(accumulated - uniform, "+z.1f"),
                str(broken),
            ]
        )
    header = (
        "Figure",
        "Patients",
        "Accumulated",
        "Minus added",
        "Minus uniform beam",
        "Beyond the limit",
    )
    return Table(header, lines)


def _present(rows: Sequence[Row]) -> list[str]:
    """List the names of the figures that at least one patient has."""
    return [
        it
        for it in _FIGURES
        if any(row[f"{it}_{key}"] is not None for row in rows for key in _VALUES)
    ]


def _column(rows: Sequence[Row], key: str) -> np.ndarray:
    """Return one column of the rows as floats, with NaN for missing values."""
    return np.array([row[key] for row in rows], float)


def _title(name: str) -> str:
    """Return a figure's title, such as "HR-CTV D90"."""
    role, aim = _FIGURES[name]
    return f"{TARGET_VOLUMES.get(role, role.capitalize())} {aim.figure}"
