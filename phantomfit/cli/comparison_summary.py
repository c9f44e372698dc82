"""What `compare` prints: each registration's result, and then its figures beside the tolerances."""

from collections.abc import Mapping

from phantomfit.cli.printing import print_notes, print_table, say
from phantomfit_anatomy.organ_titles import organ_title
from phantomfit_operations.compare import Comparison
from phantomfit_phantom.validation.assessment import Assessment
from phantomfit_phantom.validation.tolerances import Tolerance
from phantomfit_reports.validation import plain_table, result_text
from phantomfit_reports.validation_rows import Row, rows_of

# These figures are printed without --verbose, beside those that have a tolerance.
_MAIN = ("mean_mm", "rigid_mean_mm", "dose_mean_gy", "D90_error_gy", "D2cc_error_gy")


def print_comparison(result: Comparison, *, verbose: bool) -> None:
    for it in result.assessments:
        print_notes([f"{it.name}. {result_text(it)}", f"It was read as {it.convention}."])
        say()
        heading = f"Against {result.fit.subject}"
        _print_organs(heading, it, result.validation.tolerances, verbose=verbose)
        others = {"Round the organs": it.surroundings if verbose else {}, "Landmarks": it.landmarks}
        for heading, figures in others.items():
            if figures:
                header, rows = plain_table(figures, it.part)
                print_table((heading, *header[1:]), rows, "")
                say()
    if not verbose:
        say("--verbose adds the other figures, and the errors in the tissue and the bones.")


def _print_organs(
    heading: str, assessment: Assessment, tolerances: Mapping[str, Tolerance], *, verbose: bool
) -> None:
    organs, failures = assessment.organs, assessment.failures
    rows = [
        [
            row.label,
            _limit(row, tolerances.get(key)),
            *(
                row.text(own.get(key)) + " *" * (key in failures.get(organ, ()))
                for organ, own in organs.items()
            ),
        ]
        for key, row in rows_of(organs).items()
        if verbose or key in tolerances or key in _MAIN
    ]
    titles = (organ_title(organ, assessment.part) for organ in organs)
    print_table((heading, "Tolerance", *titles), rows, "")
    say("A figure marked * is outside its tolerance.\n" if failures else "")


def _limit(row: Row, tolerance: Tolerance | None) -> str:
    if tolerance is None:
        return ""
    return f"{'at least' if tolerance.least else 'at most'} {row.text(tolerance.limit)}"
