"""The validation report: one HTML page in the manner of AAPM TG-132."""

from collections.abc import Mapping, Sequence

from phantomfit_anatomy.organs import ORGAN_TABLE
from phantomfit_anatomy.writers.page import document, judged, picture, table, tag, unnamed
from phantomfit_phantom.validation import pictures
from phantomfit_phantom.validation.assessment import Assessment, Validation
from phantomfit_phantom.validation.figures import Figures
from phantomfit_phantom.validation.pictures import Planes
from phantomfit_phantom.validation.rows import ROWS, rows_of
from phantomfit_phantom.validation.tolerances import Tolerance

_METHOD = (
    "An error is the distance from where a registration puts a voxel of an organ to where the"
    " truth does. Dice and surface distances compare the source's contours as each of the two"
    " carries them. The Jacobian is that from the target to the source: below 1 where tissue has"
    " grown. The inverse error is how far a point ends from its start, after going there and back."
)
_SCOPE = (
    "These figures hold for images that differ by exactly this deformation, as those of an"
    " exported test pair do. If the two real scans were registered, the fit's own error counts as"
    " the registration's. The default tolerances follow AAPM TG-132 (Brock et al. 2017)."
)


def validation_page(
    validation: Validation,
    planes: Planes,
    assessments: Sequence[Assessment],
    subject: str,
    doubts: Sequence[str],
) -> str:
    """`subject` names the trial that is the truth, and `doubts` are about that trial."""
    warnings = list(doubts)
    if validation.dose:
        warnings += unnamed(validation.dose.file, "The dose")
    for it in assessments:
        warnings += [warning for file in it.files for warning in unnamed(file, it.name)]
        warnings += [f"{it.name}: {doubt}" for doubt in it.doubts]
    # One scale for all, so that their pictures can be compared.
    worst = max(own["p95_mm"] or 0 for it in assessments for own in it.organs.values())
    most_mm = max(1.25 * worst, validation.tolerances["max_mm"].limit, 1.0)
    body = [*_summary(assessments, subject)]
    for it in assessments:
        body += _registration(validation, planes, it, most_mm)
    body += _truth(validation, planes)
    body += [tag("h2", "Method"), tag("p", _METHOD), tag("p", _SCOPE)]
    if dose := validation.dose:
        side, other = validation.dose_side, {"source": "target", "target": "source"}
        text = (
            "The dose error is the difference that the registration makes to a voxel's dose,"
            f" when the {side}'s dose is carried to the {other[side]}. It is physical dose of"
            f" {dose.description}. Beside a dwell, a small shift changes it"
            " greatly."
        )
        body.append(tag("p", text))
    return document("Registration validation", warnings, *body)


def result_text(assessment: Assessment) -> str:
    """Which figures fail, in which organs."""
    if assessment.passed:
        return "Passes every tolerance."
    organs: dict[str, list[str]] = {}
    for organ, names in assessment.failures.items():
        for name in names:
            organs.setdefault(ROWS[name].label, []).append(_title(organ).lower())
    failed = (f"{label} ({', '.join(own)})" for label, own in organs.items())
    return f"Fails: {'; '.join(failed)}."


def limit_text(name: str, tolerances: Mapping[str, Tolerance]) -> str:
    if (tolerance := tolerances.get(name)) is None:
        return ""
    return f"{'≥' if tolerance.least else '≤'} {ROWS[name].text(tolerance.limit)}"


def _summary(assessments: Sequence[Assessment], subject: str) -> list[str]:
    shown = {"mean_mm": max, "p95_mm": max, "max_mm": max, "dice": min, "folded_share": max}
    rows = (
        [
            it.name,
            judged("Pass" if it.passed else "Fail", it.passed),
            *(
                ROWS[key].text(worst(own.get(key) or 0 for own in it.organs.values()))
                for key, worst in shown.items()
            ),
        ]
        for it in assessments
    )
    return [
        tag("p", f"The truth is {subject}. Each figure here is that of the worst organ."),
        table(("Registration", "Result", *(ROWS[key].label for key in shown)), rows),
    ]


def _registration(
    validation: Validation, planes: Planes, assessment: Assessment, most_mm: float
) -> list[str]:
    tolerances, organs = validation.tolerances, assessment.organs

    def cell(organ: str, key: str) -> str:
        passes = key not in assessment.failures.get(organ, ())
        judge = key in tolerances and key in organs[organ]
        return judged(ROWS[key].text(organs[organ].get(key)), passes if judge else None)

    rows = (
        [row.label, limit_text(key, tolerances), *(cell(organ, key) for organ in organs)]
        for key, row in rows_of(organs).items()
    )
    errors, jacobians = zip(*assessment.maps, strict=True)
    layers = [
        pictures.distance_layer(errors, "Error (mm)", most_mm),
        pictures.jacobian_layer(jacobians),
    ]
    misses = {organ: assessment.misses[organ] for organ in organs}
    parts: list[str] = [
        tag("h2", assessment.name),
        tag("p", f"Read as {assessment.convention}."),
        tag("p", result_text(assessment), class_="pass" if assessment.passed else "fail"),
        table(("Figure", "Tolerance", *map(_title, organs)), rows),
        picture(
            pictures.maps_picture(planes, layers),
            "The error and the Jacobian over the target's anatomy. They are faint outside the"
            " organs, where the truth is only an interpolation and nothing is counted. Folds are"
            " black.",
        ),
        picture(
            pictures.histograms_picture(misses, tolerances["p95_mm"].limit, most_mm),
            "The error in each organ; the last bar holds all beyond it. To pass, 95% must lie"
            " left of the dashed line.",
        ),
    ]
    if assessment.landmarks:
        parts += [tag("h3", "At the landmarks"), _plain_table(assessment.landmarks)]
    return parts


def _truth(validation: Validation, planes: Planes) -> list[str]:
    truth = validation.truth
    parts: list[str] = [tag("h2", "How sure the truth is")]
    scores = {
        organ: {key: own[key] for key in ("dice", "mean_surface_distance_mm", "hd95_mm")}
        for organ, own in truth.deformation.scores.items()
    }
    parts += [tag("p", "The fit against the contours of the real target:"), _plain_table(scores)]
    if validation.landmarks:
        parts += [
            tag("p", "The fit at the landmarks:"),
            _plain_table(validation.truth_at_landmarks),
        ]
    if truth.alternatives:
        parts.append(tag("p", truth.alternatives.note))
    if validation.uncertainty:
        widest = max(1.0, *(own["max_mm"] or 0 for own in validation.uncertainty.values()))
        spreads = [truth.uncertainty(view.pixels()) for view in planes.views]
        layer = pictures.distance_layer(
            [it for it in spreads if it is not None], "Spread (mm)", widest
        )
        parts += [
            tag(
                "p",
                "Below is how far the farthest of them puts each voxel from the chosen fit. On"
                " the real scans, an error no larger than this does not show that a registration"
                " is wrong.",
            ),
            _plain_table(validation.uncertainty),
            picture(pictures.maps_picture(planes, [layer]), "The spread over alternative fits."),
        ]
    return parts


def _plain_table(columns: dict[str, Figures]) -> str:
    rows = (
        [row.label, *(row.text(own.get(key)) for own in columns.values())]
        for key, row in rows_of(columns).items()
    )
    return table(("Figure", *map(_title, columns)), rows)


def _title(organ: str) -> str:
    return ORGAN_TABLE[organ].title if organ in ORGAN_TABLE else organ.capitalize()
