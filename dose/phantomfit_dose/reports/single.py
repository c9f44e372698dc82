"""The files that describe one dose: a page, its pictures, and the histograms as CSV."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from phantomfit_anatomy.writers.csv_text import csv_text
from phantomfit_anatomy.writers.page import document, judged, number, picture, table, tag
from phantomfit_dose.distribution import Dose
from phantomfit_dose.evaluation import (
    COVERAGES,
    NEAR_MM,
    NEAR_TOLERANCE,
    POINT_TOLERANCE,
    PointDose,
    StructureDose,
    structure_json,
)
from phantomfit_dose.histograms import FIGURES
from phantomfit_dose.reports.pictures import coloured_shapes, histogram_picture, isodose_picture

PAGE = "dose.html"
FILES = (PAGE, "isodose.png", "dvh.png", "dvh.csv")

_ISODOSES = (0.25, 0.5, 0.75, 1.0, 1.5, 2.0)


def dose_files(
    dose: Dose,
    points: Sequence[PointDose],
    structures: Sequence[StructureDose],
    notes: Sequence[str],
    warnings: list[str],
) -> dict[str, bytes]:
    """The content of each file, by its name. `notes` say what was guessed or left out."""
    reference = _reference_gy(dose, structures)
    shapes = coloured_shapes({it.name: it.mask for it in structures})
    # The mean may lie between catheters, where a plane would show none of them.
    centre = dose.hot[np.linalg.norm(dose.hot - dose.hot.mean(axis=0), axis=1).argmin()]
    levels = [reference * share for share in _ISODOSES]
    dwells = dose.hot if dose.plan else None
    files = {"isodose.png": isodose_picture(dose.at, levels, shapes, centre, dwells)}
    body: list[str] = [tag("p", f"Physical dose of {dose.description}.")]
    if points:
        body += _points(points)
    if structures:
        curves = {
            s.name: (s.colour, it.histogram) for s, it in zip(shapes, structures, strict=True)
        }
        files["dvh.png"] = histogram_picture(curves, 3 * reference, "Dose (Gy)")
        files["dvh.csv"] = _histograms_csv(structures, 4 * reference).encode()
        body += _structures(dose, [structure_json(dose, it) for it in structures])
        body += [tag("ul", *(tag("li", note) for note in notes))] if notes else []
        body.append(picture(files["dvh.png"], "Cumulative dose-volume histograms."))
    caption = "Three planes through the highest dose." + " Dots are dwells." * bool(dose.plan)
    body += [tag("h2", "Isodoses"), picture(files["isodose.png"], caption)]
    return {PAGE: document("Dose", warnings, *body).encode(), **files}


def _reference_gy(dose: Dose, structures: Sequence[StructureDose]) -> float:
    """The prescription; or else a target's D90, or the dose 1.5 cm beside the implant, rounded."""
    known = (it.histogram.figure("D90") for it in structures if it.identity.kind == "target")
    if gy := dose.prescription_gy or next(filter(None, known), None):
        return dose.prescription_gy or float(f"{gy:.2g}")
    around = dose.at(
        (dose.hot[:200, None] + 15 * np.vstack([np.eye(3), -np.eye(3)])).reshape(-1, 3)
    )
    around = around[around > 0]
    return float(f"{np.median(around) if len(around) else dose.at(dose.hot).max() / 2:.2g}")


def _points(points: Sequence[PointDose]) -> list[str]:
    rows = (
        (
            it.name,
            number(it.gy, ".3f"),
            number(it.stored_gy, ".3f"),
            judged(number(it.stored_gy and it.gy / it.stored_gy - 1, "+.1%"), it.agrees),
        )
        for it in points
    )
    return [
        tag("h2", "Points"),
        table(("Point", "Computed (Gy)", "Stored (Gy)", "Difference"), rows),
        tag(
            "p",
            f"A stored dose agrees within {POINT_TOLERANCE:.0%}, or {NEAR_TOLERANCE:.0%} if its"
            f" point is within {NEAR_MM:g} mm of a dwell.",
        ),
    ]


def _structures(dose: Dose, rows: Sequence[dict[str, Any]]) -> list[str]:
    coverages = [f"V{n}" for n in COVERAGES] if dose.prescription_gy else []
    physical = (
        [
            it["name"],
            *(number(it[key]) for key in ("volume_cc", *FIGURES)),
            *(number(it.get(key), ".1f") for key in coverages),
        ]
        for it in rows
    )
    effective = (
        [it["name"], f"{it['alpha_beta_gy']:g}", *(number(it["eqd2"][k], ".1f") for k in FIGURES)]
        for it in rows
    )
    units = "Doses are in Gy."
    if dose.prescription_gy:
        units += f" V100 is the percentage of a structure that gets {dose.prescription_gy:g} Gy."
    model = "Doses and α/β are in Gy."
    if dose.delivery and dose.delivery.pulses > 1:
        hours = dose.delivery.repair_half_time_h
        model += f" Between pulses, repair has a half-time of {hours:g} h."
    eqd2 = [tag("p", model), table(("Structure", "α/β", *FIGURES), effective)]
    if dose.why_no_eqd2:
        eqd2 = [tag("p", f"There is no EQD2: {dose.why_no_eqd2}.")]
    return [
        tag("h2", "Structures"),
        tag("p", units),
        table(("Structure", "Volume (cc)", *FIGURES, *coverages), physical),
        tag("h3", "EQD2"),
        *eqd2,
    ]


def _histograms_csv(structures: Sequence[StructureDose], most_gy: float) -> str:
    step = 10.0 ** np.floor(np.log10(most_gy / 200))
    gy = np.arange(0, most_gy + step, step, dtype=np.float64).round(9)
    columns = [np.round(it.histogram.percent_above(gy), 3) for it in structures]
    header = ["Gy", *(f"{it.name} (%)" for it in structures)]
    return csv_text(header, np.column_stack([gy, *columns]).tolist())
