"""The files that describe one dose: a page, its pictures, and the histograms as CSV."""

from collections.abc import Mapping, Sequence

import numpy as np

from phantomfit_anatomy.writers.csv_text import csv_text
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
from phantomfit_dose.histograms import FIGURES, Histogram
from phantomfit_reports.charts.doses import coloured_shapes, histogram_picture, isodose_picture
from phantomfit_reports.pages import Table, judged, number, render_page
from phantomfit_reports.provenance import Provenance

PAGE = "dose.html"
FILES = (PAGE, "isodose.png", "dvh.png", "dvh.csv")

_ISODOSES = (0.25, 0.5, 0.75, 1.0, 1.5, 2.0)


_AGREEMENT = (
    f"A stored dose agrees within {POINT_TOLERANCE:.0%}, or {NEAR_TOLERANCE:.0%} if its point is"
    f" within {NEAR_MM:g} mm of a dwell."
)


def dose_files(
    dose: Dose,
    points: Sequence[PointDose],
    structures: Sequence[StructureDose],
    notes: Sequence[str],
    warnings: Sequence[str],
    provenance: Provenance,
) -> dict[str, bytes]:
    """Make the content of each file, by its name. `notes` say what was guessed or left out."""
    files = {"isodose.png": isodoses_of(dose, structures)}
    if structures:
        reference = _reference_gy(dose, structures)
        shapes = coloured_shapes({it.name: it.mask for it in structures})
        curves = {
            s.name: (s.colour, it.histogram) for s, it in zip(shapes, structures, strict=True)
        }
        files["dvh.png"] = histogram_picture(curves, 3 * reference, "Dose (Gy)")
        files["dvh.csv"] = histograms_csv(
            {it.name: it.histogram for it in structures}, 4 * reference
        )
    page = render_page(
        PAGE,
        "Dose",
        warnings,
        provenance,
        dose=dose,
        points=points_table(points),
        agreement=_AGREEMENT,
        physical=physical_table(dose, structures),
        eqd2=eqd2_table(dose, structures),
        notes=notes,
        files=files,
    )
    return {PAGE: page.encode(), **files}


def isodoses_of(dose: Dose, structures: Sequence[StructureDose]) -> bytes:
    """Draw a PNG of the isodoses, in three planes through the middle of the high-dose region."""
    reference = _reference_gy(dose, structures)
    shapes = coloured_shapes({it.name: it.mask for it in structures})
    # The mean may lie between catheters, where a plane would show none of them.
    centre = dose.hot[np.linalg.norm(dose.hot - dose.hot.mean(axis=0), axis=1).argmin()]
    levels = [reference * share for share in _ISODOSES]
    return isodose_picture(dose.at, levels, shapes, centre, dose.hot if dose.plan else None)


def _reference_gy(dose: Dose, structures: Sequence[StructureDose]) -> float:
    """Choose the dose in Gy that scales the pictures.

    It is the prescription if there is one. Otherwise it is a target's D90, or else the dose 1.5 cm
    beside the implant, rounded to two digits.
    """
    known = (it.histogram.figure("D90") for it in structures if it.identity.kind == "target")
    if gy := dose.prescription_gy or next(filter(None, known), None):
        return dose.prescription_gy or float(f"{gy:.2g}")
    around = dose.at(
        (dose.hot[:200, None] + 15 * np.vstack([np.eye(3), -np.eye(3)])).reshape(-1, 3)
    )
    around = around[around > 0]
    return float(f"{np.median(around) if len(around) else dose.at(dose.hot).max() / 2:.2g}")


def points_table(points: Sequence[PointDose]) -> Table:
    """Tabulate the computed and stored dose at each point, and mark whether they agree."""
    rows = [
        (
            it.name,
            number(it.gy, ".3f"),
            number(it.stored_gy, ".3f"),
            judged(number(it.stored_gy and it.gy / it.stored_gy - 1, "+.1%"), it.agrees),
        )
        for it in points
    ]
    return Table(("Point", "Computed (Gy)", "Stored (Gy)", "Difference"), rows)


def physical_table(dose: Dose, structures: Sequence[StructureDose]) -> Table:
    """Tabulate each structure's volume and physical dose, and its coverage of any prescription."""
    coverages = [f"V{n}" for n in COVERAGES] if dose.prescription_gy else []
    rows = [
        [
            it["name"],
            *(number(it[key]) for key in ("volume_cc", *FIGURES)),
            *(number(it.get(key), ".1f") for key in coverages),
        ]
        for it in (structure_json(dose, own) for own in structures)
    ]
    return Table(("Structure", "Volume (cc)", *FIGURES, *coverages), rows)


def eqd2_table(dose: Dose, structures: Sequence[StructureDose]) -> Table:
    """Tabulate each structure's figures in EQD2. The table is empty if the dose has no EQD2."""
    rows = [
        [it["name"], f"{it['alpha_beta_gy']:g}", *(number(it["eqd2"][k], ".1f") for k in FIGURES)]
        for it in (structure_json(dose, own) for own in structures if not dose.why_no_eqd2)
    ]
    return Table(("Structure", "α/β", *FIGURES), rows)


def histograms_csv(histograms: Mapping[str, Histogram], most_gy: float, unit: str = "Gy") -> bytes:
    """Tabulate the percentage of each structure that gets at least each dose up to `most_gy`."""
    step = 10.0 ** np.floor(np.log10(most_gy / 200))
    gy = np.arange(0, most_gy + step, step, dtype=np.float64).round(9)
    columns = [np.round(it.percent_above(gy), 3) for it in histograms.values()]
    header = [unit, *(f"{name} (%)" for name in histograms)]
    return csv_text(header, np.column_stack([gy, *columns]).tolist()).encode()
