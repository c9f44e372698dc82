"""Prints the commands' tables, JSON, warnings and verdicts."""

import json
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from phantomfit_common.text import printable

if TYPE_CHECKING:
    from rich.console import Console

    from phantomfit_studies import rest_models
    from phantomfit_studies.storage import records

RESEARCH = "Research software, not a medical device."


def say(*parts: object, sep: str = " ", end: str = "\n", err: bool = False) -> None:
    """Print as `print` does, but without the control characters that a name may hold."""
    lines = sep.join(map(str, parts)).split("\n")
    stream = sys.stderr if err else sys.stdout
    stream.write("\n".join(map(printable, lines)) + end)
    stream.flush()


def plain_console(*, stderr: bool = False) -> "Console":
    """Return a Rich console that prints text without markup, and drops its control characters."""
    from rich.console import Console

    class PlainConsole(Console):
        def render_str(self, text: str, **options: Any) -> Any:
            return super().render_str("\n".join(map(printable, text.split("\n"))), **options)

    return PlainConsole(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=stderr)


def print_json(answer: Any) -> None:
    """Print a model as the API's JSON, or a list of models as `{"items": [...]}`."""
    plain = {"items": answer} if isinstance(answer, list) else answer
    say(json.dumps(plain, indent=2, default=lambda model: model.model_dump(mode="json")))


def print_result(figures: dict[str, Any], **more: Any) -> None:
    """Print a result's figures as one JSON object, with the command's own entries."""
    say(json.dumps(figures | more, default=str))


def print_notes(notes: Iterable[str]) -> None:
    """Print each note as a paragraph, wrapped at 100 columns with a hanging indent."""
    for note in notes:
        say(textwrap.fill(printable(note), 100, subsequent_indent="  "))


def print_warnings(warnings: Iterable[str]) -> None:
    """Print each warning to standard error, after the prefix `warning:`."""
    for warning in warnings:
        say("warning:", printable(warning), err=True)


def verdict_lines(verdict: "rest_models.Verdict | records.Verdict") -> list[str]:
    """Format a verdict as its heading, a list item for each reason, and then its notes."""
    subject = "" if verdict.trial is None else f" on trial {verdict.trial}"
    heading = f"Verdict{subject}{', refined' if verdict.refined else ''}: {verdict.level}"
    item = textwrap.TextWrapper(100, "- ", "  ", break_on_hyphens=False)
    notes = [textwrap.fill(printable(note), 100) for note in verdict.notes]
    return [heading, *(item.fill(printable(reason)) for reason in verdict.reasons), *notes]


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], if_empty: str) -> None:
    """Print an aligned table, or `if_empty` if there are no rows.

    Each row takes exactly one line, so that grep works on the output.
    """
    lines = [list(header), *([_cell(value) for value in row] for row in rows)]
    if len(lines) == 1:
        say(if_empty)
        return
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        say("  ".join(map(str.ljust, line, widths)).rstrip())


def shown(value: float | None, form: str = ".2f") -> str:
    """Format a number for a table, with a dash for None."""
    return "-" if value is None else format(value, form)


def _cell(value: object) -> str:
    """Format a table cell: a dash for None, and four significant digits for a float."""
    if value is None:
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else printable(str(value))
