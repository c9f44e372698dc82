"""A verdict as the terminal shows it."""

import textwrap
from typing import TYPE_CHECKING

from phantomfit.tables import printable

if TYPE_CHECKING:
    from api import models
    from studies import records


def verdict_lines(verdict: "models.Verdict | records.Verdict") -> tuple[str, list[str]]:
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
