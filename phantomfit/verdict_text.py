"""A verdict as the terminal shows it."""

import textwrap
from typing import TYPE_CHECKING

from phantomfit.tables import printable

if TYPE_CHECKING:
    from phantomfit_studies import rest_models
    from phantomfit_studies.storage import frozen_rows


def verdict_lines(verdict: "rest_models.Verdict | frozen_rows.Verdict") -> tuple[str, list[str]]:
    """The heading, and each reason as an item of a list."""
    subject = "" if verdict.trial is None else f" on trial {verdict.trial}"
    heading = f"Verdict{subject}{', refined' if verdict.refined else ''}: {verdict.level}"
    return heading, [
        textwrap.fill(
            printable(reason),
            100,
            initial_indent="- ",
            subsequent_indent="  ",
            break_on_hyphens=False,
        )
        for reason in verdict.reasons
    ]
