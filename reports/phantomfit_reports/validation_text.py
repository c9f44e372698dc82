"""Lays out a registration's figures as tables of plain text, for a terminal."""

from collections.abc import Mapping

from phantomfit_anatomy.organ_titles import organ_title
from phantomfit_phantom.validation.assessment import Assessment
from phantomfit_phantom.validation.tolerances import Tolerance
from phantomfit_reports.pages import Table
from phantomfit_reports.validation import plain_table
from phantomfit_reports.validation_rows import Row, rows_of

# A brief table has these figures, beside those that have a tolerance.
_MAIN = ("mean_mm", "rigid_mean_mm", "dose_mean_gy", "D90_error_gy", "D2cc_error_gy")


def text_tables(
    heading: str, assessment: Assessment, tolerances: Mapping[str, Tolerance], *, brief: bool
) -> list[Table]:
    """Tabulate the organs beside their tolerances, and then the surroundings and any landmarks.

    A figure outside its tolerance is marked with a star. `brief` leaves out the minor figures and
    the surroundings.
    """
    organs, part = assessment.organs, assessment.part

    def cell(organ: str, key: str, row: Row) -> str:
        fails = key in assessment.failures.get(organ, ())
        return row.text(organs[organ].get(key)) + (" *" if fails else "")

    rows = [
        [row.label, _limit(row, tolerances.get(key)), *(cell(it, key, row) for it in organs)]
        for key, row in rows_of(organs).items()
        if not brief or key in tolerances or key in _MAIN
    ]
    tables = [Table((heading, "Tolerance", *(organ_title(it, part) for it in organs)), rows)]
    surroundings = {} if brief else assessment.surroundings
    for title, figures in (("Round the organs", surroundings), ("Landmarks", assessment.landmarks)):
        if figures:
            table = plain_table(figures, part)
            tables.append(Table((title, *table.header[1:]), table.rows))
    return tables


def _limit(row: Row, tolerance: Tolerance | None) -> str:
    if tolerance is None:
        return ""
    return f"{'at least' if tolerance.least else 'at most'} {row.text(tolerance.limit)}"
