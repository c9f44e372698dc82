"""An accumulation as JSON, as a table and as a page."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from phantomfit_dose.accumulation import (
    Accumulated,
    DosedScan,
    External,
    PointTotal,
    Total,
    total_eqd2,
)
from phantomfit_dose.biology import ORGAN_ALPHA_BETA_GY
from phantomfit_dose.judging import Judgement
from phantomfit_reports.charts.doses import coloured_shapes, histogram_picture, isodose_picture
from phantomfit_reports.pages import Table, chance_text, judged, number, render_page
from phantomfit_reports.provenance import Provenance

PAGE = "accumulation.html"
INTERVAL = "95% interval"
_NOT_JUDGED = "not judged"
INTERVALS = (
    "The 95% interval covers the uncertainty of the fits and of the outlines, and not that of the"
    " dose calculation, the applicator's reconstruction or α/β. The chances are those of the"
    " accumulated figure."
)
LIMITS = (
    "Contours cannot show motion along a wall, so a fit may misplace tissue along the bladder or"
    " rectum, unless landmarks or the images show it. That can part hot spots that coincide, and"
    " the accumulated D2cc is then too low. The worse of the two figures is the cautious one."
)

# These isodose levels are added to the external beam's dose, which is all that distant tissue gets.
_ISODOSES_GY = (10, 20, 25, 35, 45, 90)


def accumulated_json(result: Accumulated, judgement: Judgement) -> dict[str, Any]:
    """Describe one structure and its accumulated totals, for JSON."""
    return {
        "name": result.region.name,
        "kind": result.region.identity.kind,
        "role": result.region.identity.role,
        "volume_cc": result.histogram.volume_cc,
        "alpha_beta_gy": result.region.alpha_beta,
        "covered_share": result.histogram.covered,
        **{total.figure: _total_json(total, judgement) for total in result.totals},
    }


def point_json(point: PointTotal, judgement: Judgement) -> dict[str, Any]:
    """Describe one dose point and its accumulated total, for JSON."""
    facts = {"name": point.name, "role": point.role, "alpha_beta_gy": point.alpha_beta}
    return facts | _total_json(point.total, judgement)


def accumulated_rows(
    results: Sequence[Accumulated], points: Sequence[PointTotal], judgement: Judgement
) -> list[dict[str, Any]]:
    """List the totals of all structures and points as flat rows, one for each figure."""
    return [
        {"structure": name, "figure": total.figure, **_total_json(total, judgement)}
        for name, total in _named_totals(results, points)
    ]


def _named_totals(
    results: Sequence[Accumulated], points: Sequence[PointTotal]
) -> list[tuple[str, Total]]:
    """List every total with the name of its structure or point."""
    totals = [(it.region.name, total) for it in results for total in it.totals]
    return totals + [(it.name, it.total) for it in points]


def _total_json(total: Total, judgement: Judgement) -> dict[str, Any]:
    """Describe one total for JSON: its doses, 95% interval, aim, limit, standing and chances."""
    low, high = total.interval or (None, None)
    aim_chance, limit_chance = judgement.chances(total)
    return {
        "accumulated_gy": total.accumulated,
        "added_gy": total.added,
        "low_gy": low,
        "high_gy": high,
        "aim_gy": total.aim and total.aim.aim_gy,
        "limit_gy": total.aim and total.aim.limit_gy,
        "standing": judgement.standing(total),
        "chance_of_aim": aim_chance,
        "chance_of_limit": limit_chance,
    }


def accumulated_table(
    results: Sequence[Accumulated], points: Sequence[PointTotal], judgement: Judgement
) -> Table:
    """Tabulate the totals."""
    named = _named_totals(results, points)
    return totals_table([total_cells(name, total, judgement) for name, total in named])


def total_cells(name: str, total: Total, judgement: Judgement) -> dict[str, str]:
    """Format one figure's row of the totals table, keyed by the columns' titles."""
    aim_chance, limit_chance = judgement.chances(total)
    return {
        "Structure": name,
        "Figure": total.figure,
        "Accumulated": number(total.accumulated, ".1f"),
        INTERVAL: "{:.1f} to {:.1f}".format(*total.interval) if total.interval else "–",
        "Added": number(total.added, ".1f"),
        "Uniform beam": "–",
        "EMBRACE II": str(total.aim or "–"),
        "Chance of aim": chance_text(aim_chance),
        "Chance within limit": chance_text(limit_chance),
        "Standing": standing_text(total, judgement),
    }


def totals_table(rows: Sequence[Mapping[str, str]]) -> Table:
    """Join rows of `total_cells`. An optional column is left out if no figure has it."""
    optional = (INTERVAL, "Uniform beam", "Chance of aim", "Chance within limit")
    header = [it for it in rows[0] if it not in optional or any(row[it] != "–" for row in rows)]
    return Table(header, [[row[it] for it in header] for row in rows])


def with_marks(totals: Table) -> Table:
    """Mark the standings in a table's last column as passing or failing."""
    rows = [
        [*rest, judged(last, None if last in ("–", _NOT_JUDGED) else last == "meets the aim")]
        for *rest, last in totals.rows
    ]
    return Table(totals.header, rows)


def sum_pictures(
    results: Sequence[Accumulated], scans: Sequence[DosedScan], external: External
) -> tuple[bytes, bytes]:
    """Draw PNGs of the sum's histograms and of its isodoses."""
    # The planes that halve a target show the organs on either side of it.
    middle = max(results, key=lambda it: it.region.identity.kind == "target").region.mask
    position = np.median(middle.cropped().points(), axis=0)
    shapes = coloured_shapes({it.region.name: it.region.mask for it in results})
    beams = [replace(it, doses=[dose for dose in it.doses if dose.is_external]) for it in scans]
    base = float(
        np.nan_to_num(total_eqd2(beams, external, position[None], ORGAN_ALPHA_BETA_GY)).max()
    )
    isodoses = isodose_picture(
        lambda points: total_eqd2(scans, external, points, ORGAN_ALPHA_BETA_GY),
        [5 * np.floor(base / 5) + gy for gy in _ISODOSES_GY],
        shapes,
        position,
    )
    return sum_histograms(results, base), isodoses


def sum_histograms(results: Sequence[Accumulated], base_gy: float) -> bytes:
    """Draw a PNG of the sum's histograms, from a little below `base_gy`."""
    shapes = coloured_shapes({it.region.name: it.region.mask for it in results})
    curves = {s.name: (s.colour, it.histogram) for s, it in zip(shapes, results, strict=True)}
    hottest = max(it.totals[0].accumulated or 0 for it in results) - base_gy
    most_gy = base_gy + 1.5 * max(hottest, 1)
    return histogram_picture(curves, most_gy, "Total EQD2 (Gy)", 0.9 * base_gy)


def accumulation_page(
    totals: Table,
    pictures: tuple[bytes, bytes],
    notes: Sequence[str],
    warnings: Sequence[str],
    provenance: Provenance,
    limits: str | None,
    uncertainties: Mapping[str, bytes],
) -> str:
    """Render the accumulation's page.

    `notes` say what was added, `pictures` come from `sum_pictures`, and `uncertainties` holds
    pictures of the fits, by their captions.
    """
    return render_page(
        PAGE,
        "Accumulated dose",
        warnings,
        provenance,
        notes=notes,
        totals=with_marks(totals),
        limits=limits,
        uncertainties=uncertainties,
        histograms=pictures[0],
        isodoses=pictures[1],
        alpha_beta=ORGAN_ALPHA_BETA_GY,
    )


def standing_text(total: Total, judgement: Judgement) -> str:
    """Say how a total stands against its aim, noting when the added figure decides that."""
    if total.aim is None:
        return "–"
    standing = judgement.standing(total)
    if standing is None:
        return _NOT_JUDGED
    # The interval and the chances beside it are those of the accumulated figure.
    is_added = total.interval and total.aim.standing(total.accumulated or 0) != standing
    return total.aim.in_words(standing) + ", by addition" * bool(is_added)
