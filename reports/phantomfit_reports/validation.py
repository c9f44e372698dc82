"""The validation report: one HTML page in the manner of AAPM TG-132."""

from collections.abc import Mapping, Sequence
from typing import Any

from phantomfit_anatomy.organ_titles import organ_name, organ_title
from phantomfit_anatomy.organs import ORGAN_TABLE, Part
from phantomfit_phantom.validation.assessment import Assessment, ErrorMaps, Spot, Validation
from phantomfit_phantom.validation.figures import Figures
from phantomfit_phantom.validation.tolerances import Tolerance
from phantomfit_reports.charts import errors
from phantomfit_reports.charts.errors import Planes
from phantomfit_reports.pages import Table, judged, render_page
from phantomfit_reports.provenance import Provenance
from phantomfit_reports.validation_rows import ROWS, rows_of

PAGE = "validation.html"


def validation_page(
    validation: Validation,
    planes: Planes,
    assessments: Sequence[Assessment],
    subject: str,
    dose_method: str | None,
    warnings: Sequence[str],
    provenance: Provenance,
) -> str:
    """Render the validation report. `subject` names the trial that serves as the truth."""
    truth, most_mm = validation.truth, _colour_scale_mm(validation, assessments)
    part = truth.deformation.phantom.part
    scores = {
        organ: {key: own[key] for key in ("dice", "mean_surface_distance_mm", "hd95_mm")}
        for organ, own in truth.deformation.scores.items()
    }
    return render_page(
        PAGE,
        "Registration validation",
        warnings,
        provenance,
        subject=subject,
        summary=summary_table(assessments),
        registrations=[_registration(validation, planes, it, most_mm) for it in assessments],
        truth=plain_table(scores, part),
        truth_at_landmarks=plain_table(validation.truth_at_landmarks, part),
        alternatives=truth.alternatives,
        has_radius=truth.deformation.uncertainty is not None,
        spread=_spread_table(validation.uncertainty, part),
        spread_map=_spread_map(validation, planes) if validation.uncertainty else None,
        dose_method=dose_method,
    )


def error_map(validation: Validation, planes: Planes, assessment: Assessment) -> bytes:
    """Draw a PNG of one registration's error, in the planes through its largest error."""
    most_mm = _colour_scale_mm(validation, [assessment])
    return errors.maps_picture(_error_row(planes, assessment.maps, most_mm))


def result_text(assessment: Assessment) -> str:
    """Say which figures fail in which organs, or that all pass."""
    if assessment.passed:
        return "Passes every tolerance."
    organs: dict[str, list[str]] = {}
    for organ, names in assessment.failures.items():
        for name in names:
            organs.setdefault(ROWS[name].label, []).append(organ_name(organ, assessment.part))
    failed = (f"{label} ({', '.join(own)})" for label, own in organs.items())
    return f"Fails: {'; '.join(failed)}."


def limit_text(name: str, tolerances: Mapping[str, Tolerance]) -> str:
    """Format a figure's tolerance, such as "≤ 2.00 mm". It is empty if the figure has none."""
    if (tolerance := tolerances.get(name)) is None:
        return ""
    return f"{'≥' if tolerance.least else '≤'} {ROWS[name].text(tolerance.limit)}"


def summary_table(assessments: Sequence[Assessment]) -> Table:
    """Tabulate each registration's result, with the figures of its worst organ."""
    shown = {"mean_mm": max, "p95_mm": max, "max_mm": max, "dice": min, "folded_share": max}
    rows = [
        [
            it.name,
            judged("Pass" if it.passed else "Fail", it.passed),
            *(
                ROWS[key].text(worst(own.get(key) or 0 for own in it.organs.values()))
                for key, worst in shown.items()
            ),
        ]
        for it in assessments
    ]
    return Table(("Registration", "Result", *(ROWS[key].label for key in shown)), rows)


def plain_table(columns: dict[str, Figures], part: Part | None = None) -> Table:
    """Tabulate figures, with a column for each organ."""
    rows = [
        [row.label, *(row.text(own.get(key)) for own in columns.values())]
        for key, row in rows_of(columns).items()
    ]
    return Table(("Figure", *(_title(it, part) for it in columns)), rows)


def _colour_scale_mm(validation: Validation, assessments: Sequence[Assessment]) -> float:
    """Choose one top of the colour scale for all registrations, so that their pictures compare."""
    worst = max(own["p95_mm"] or 0 for it in assessments for own in it.organs.values())
    return max(1.25 * worst, validation.tolerances["max_mm"].limit, 1.0)


def _registration(
    validation: Validation, planes: Planes, assessment: Assessment, most_mm: float
) -> dict[str, Any]:
    """Make the tables, pictures and texts of one registration's section of the page."""
    tolerances, organs, part = validation.tolerances, assessment.organs, assessment.part

    def cell(organ: str, key: str) -> str:
        passes = key not in assessment.failures.get(organ, ())
        judge = key in tolerances and key in organs[organ]
        return judged(ROWS[key].text(organs[organ].get(key)), passes if judge else None)

    rows = [
        [row.label, limit_text(key, tolerances), *(cell(organ, key) for organ in organs)]
        for key, row in rows_of(organs).items()
    ]
    maps = assessment.maps
    map_rows = [_error_row(planes, maps, most_mm)]
    if known := validation.truth.deformation.uncertainty:
        at_error = map_rows[0][0]
        radii = [known.radius_mm(view.pixels()) for view in at_error.views]
        ratios = [mm / radius for mm, radius in zip(maps.errors, radii, strict=True)]
        map_rows.append((at_error, errors.ratio_layer(ratios)))
    at_fold = planes.through((maps.fold or maps.largest_error).position)
    map_rows.append((at_fold, errors.jacobian_layer(maps.jacobians)))
    misses = {organ: assessment.misses[organ] for organ in organs}
    return {
        "assessment": assessment,
        "result": result_text(assessment),
        "figures": Table(("Figure", "Tolerance", *(_title(it, part) for it in organs)), rows),
        "maps": errors.maps_picture(*map_rows),
        "planes": _planes_text(maps, part),
        "histograms": errors.histograms_picture(misses, tolerances["p95_mm"].limit, most_mm, part),
        "surroundings": plain_table(assessment.surroundings),
        "landmarks": plain_table(assessment.landmarks, part),
    }


def _error_row(planes: Planes, maps: ErrorMaps, most_mm: float) -> tuple[Planes, errors.Layer]:
    """Make the row of error maps, in the planes through the largest error."""
    layer = errors.distance_layer(maps.errors, "Error (mm)", most_mm)
    return planes.through(maps.largest_error.position), layer


def _planes_text(maps: ErrorMaps, part: Part) -> str:
    """Say what the pictures' planes go through."""

    def place(spot: Spot) -> str:
        x, y, z = map(round, spot.position)
        return f"in the {organ_name(spot.organ, part)} at ({x}, {y}, {z}) mm"

    largest = f"the largest error, {maps.largest_error.value:.1f} mm {place(maps.largest_error)}"
    if maps.fold is None:
        return f"The planes go through {largest}, which is ringed. No organ folds."
    return (
        f"The error's planes go through {largest}. "
        f"The Jacobian's go through a fold {place(maps.fold)}. Both are ringed."
    )


def _spread_table(organs: dict[str, Figures], part: Part) -> Table:
    """Tabulate the truth's own uncertainty, without the word "error" in the rows' labels."""
    header, rows = plain_table(organs, part)
    return Table(header, [[label.removesuffix(" error"), *cells] for label, *cells in rows])


def _spread_map(validation: Validation, planes: Planes) -> bytes:
    """Draw a PNG of the truth's 95% radius, or else of the spread of the alternative fits."""
    if validation.truth.deformation.uncertainty:
        return validation.truth.deformation.uncertainty_picture
    widest = max(1.0, *(own["max_mm"] or 0 for own in validation.uncertainty.values()))
    spreads = [validation.truth.uncertainty(view.pixels()) for view in planes.views]
    layer = errors.distance_layer([it for it in spreads if it is not None], "Spread (mm)", widest)
    return errors.maps_picture((planes, layer))


def _title(organ: str, part: Part | None) -> str:
    """Return the column title of an organ, or of another region or group of landmarks."""
    if organ in ORGAN_TABLE:
        return organ_title(organ, part)
    return organ.replace("_", " ").capitalize()
