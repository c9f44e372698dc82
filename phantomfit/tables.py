"""Plain tables for commands that list things: one line a row, so that grep works on them."""

from collections.abc import Iterable, Sequence


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], if_empty: str) -> None:
    lines = [list(header), *([_cell(value) for value in row] for row in rows)]
    if len(lines) == 1:
        print(if_empty)
        return
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def printable(text: str) -> str:
    """Names and notes come from other users, and must not steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def _cell(value: object) -> str:
    if value is None:
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else printable(str(value))
