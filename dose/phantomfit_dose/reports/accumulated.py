"""An accumulation as JSON, as a table and as a page."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from phantomfit_anatomy.grid import Array
from phantomfit_anatomy.writers.page import document, judged, number, picture, table, tag
from phantomfit_dose.accumulation import Accumulated, External, Scan, Total, total_eqd2
from phantomfit_dose.biology import (
    ORGAN_ALPHA_BETA_GY,
    REPAIR_HALF_TIME_H,
    TARGET_ALPHA_BETA_GY,
)
from phantomfit_dose.reports.pictures import coloured_shapes, histogram_picture, isodose_picture

PAGE = "accumulation.html"
HEADER = (
    "Structure",
    "Figure",
    "Accumulated",
    "Alternative fits",
    "Added",
    "EMBRACE II",
    "Standing",
)
LIMITS = (
    "Contours cannot show motion along a wall, so a fit may misplace tissue along the bladder or"
    " rectum, most of all where an organ is drawn to different heights. That can part hot spots"
    " that coincide, and the accumulated D2cc is then too low. The worse of the two"
    " figures is the cautious one."
)

# Above the external beam, which is all that the tissue far away gets.
_ISODOSES_GY = (10, 20, 25, 35, 45, 90)


def accumulated_json(result: Accumulated) -> dict[str, Any]:
    return {
        "name": result.region.name,
        "volume_cc": result.histogram.volume_cc,
        "alpha_beta_gy": result.region.alpha_beta,
        "covered_share": result.histogram.covered,
        **{
            total.figure: {
                "accumulated_gy": total.accumulated,
                "added_gy": total.added,
                "low_gy": total.low,
                "high_gy": total.high,
                "aim_gy": total.aim and total.aim.aim_gy,
                "limit_gy": total.aim and total.aim.limit_gy,
                "standing": _standing(total),
            }
            for total in result.totals
        },
    }


def accumulated_rows(results: Sequence[Accumulated]) -> list[list[str]]:
    """The cells under `HEADER`."""
    return [
        [
            result.region.name,
            total.figure,
            number(total.accumulated, ".1f"),
            "–" if total.low is None else f"{total.low:.1f} to {total.high:.1f}",
            number(total.added, ".1f"),
            str(total.aim or "–"),
            _standing(total) or "–",
        ]
        for result in results
        for total in result.totals
    ]


def accumulation_page(
    results: Sequence[Accumulated],
    scans: Sequence[Scan],
    external: External,
    position: Array,
    notes: Sequence[str],
    warnings: Sequence[str],
) -> str:
    """`notes` say what was added. The isodoses are cut through `position` (3,)."""
    marks = {"meets the aim": True, "beyond the limit": False, "misses the aim": False}
    rows = [[*row[:-1], judged(row[-1], marks.get(row[-1]))] for row in accumulated_rows(results)]
    shapes = coloured_shapes({it.region.name: it.region.mask for it in results})
    curves = {s.name: (s.colour, it.histogram) for s, it in zip(shapes, results, strict=True)}
    base = external.eqd2(ORGAN_ALPHA_BETA_GY)
    hottest = max(it.totals[0].accumulated or 0 for it in results) - base
    isodoses = isodose_picture(
        lambda points: total_eqd2(scans, external, points, ORGAN_ALPHA_BETA_GY),
        [5 * np.floor(base / 5) + gy for gy in _ISODOSES_GY],
        shapes,
        position,
    )
    return document(
        "Accumulated dose",
        warnings,
        tag("ul", *(tag("li", note) for note in notes)),
        tag("h2", "Total EQD2, in Gy"),
        table(HEADER, rows),
        tag(
            "p",
            "Accumulated: each dose is converted to EQD2, carried onto one anatomy and summed, and"
            " the figure is read from the sum. Added: the sum of each dose's own figure on its own"
            f" scan. α/β is {TARGET_ALPHA_BETA_GY:g} Gy for targets and {ORGAN_ALPHA_BETA_GY:g} Gy"
            f" for organs, and repair between pulses has a half-time of {REPAIR_HALF_TIME_H:g} h."
            " EMBRACE II set its aims for added figures. The standing is the accumulated one's.",
        ),
        tag("p", LIMITS),
        tag("h2", "Distribution"),
        picture(
            histogram_picture(curves, base + 1.5 * max(hottest, 1), "Total EQD2 (Gy)", 0.9 * base),
            "Cumulative histograms of the sum.",
        ),
        picture(
            isodoses,
            f"Total EQD2 for α/β = {ORGAN_ALPHA_BETA_GY:g} Gy. Outside the organs, a fitted field"
            " is only an interpolation.",
        ),
    )


def _standing(total: Total) -> str | None:
    if total.aim is None or total.accumulated is None:
        return None
    return total.aim.standing(total.accumulated)
