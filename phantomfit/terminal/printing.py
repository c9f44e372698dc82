"""Tables, JSON, warnings and verdicts, as the commands print them."""

import json
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from phantomfit_studies import rest_models
    from phantomfit_studies.storage import frozen_rows

RESEARCH = "Research software, not a medical device."


def print_json(answer: Any) -> None:
    """A model as the API gives it; a list of them as `{"items": [...]}`."""
    plain = {"items": answer} if isinstance(answer, list) else answer
    print(json.dumps(plain, indent=2, default=lambda model: model.model_dump(mode="json")))


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print("warning:", printable(warning), file=sys.stderr)


def verdict_lines(verdict: "rest_models.Verdict | frozen_rows.Verdict") -> list[str]:
    """The heading, then each reason as an item of a list."""
    subject = "" if verdict.trial is None else f" on trial {verdict.trial}"
    heading = f"Verdict{subject}{', refined' if verdict.refined else ''}: {verdict.level}"
    item = textwrap.TextWrapper(100, "- ", "  ", break_on_hyphens=False)
    return [heading, *(item.fill(printable(reason)) for reason in verdict.reasons)]


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], if_empty: str) -> None:
    """One line a row, so that grep works on it."""
    lines = [list(header), *([_cell(value) for value in row] for row in rows)]
    if len(lines) == 1:
        print(if_empty)
        return
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def shown(value: float | None, form: str = ".2f") -> str:
    return "-" if value is None else format(value, form)


def printable(text: str) -> str:
    """Names and notes come from other users, and must not steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def _cell(value: object) -> str:
    if value is None:
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else printable(str(value))
