"""Writes a benchmark's files and tables."""

import csv
import json
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import asdict, astuple, fields
from pathlib import Path
from typing import Any

from rich.table import Column, Table
from rich.text import Text

from phantomfit.benchmarking.plan import load_problem
from phantomfit.benchmarking.statistics import Comparison, Deciles, Groups, Summary


def as_json(summaries: Sequence[Summary], comparisons: Sequence[Comparison]) -> str:
    """Format the results and tests as JSON. An infinite IGD, which JSON cannot hold, is null."""
    results = [
        {key: None if value == math.inf else value for key, value in _flat(summary).items()}
        for summary in summaries
    ]
    return json.dumps({"results": results, "tests": [asdict(test) for test in comparisons]})


def write_tables(
    folder: Path, summaries: Sequence[Summary], comparisons: Sequence[Comparison]
) -> None:
    """Write `results.csv` and `tests.csv` into the folder."""
    rows = [_flat(summary) for summary in summaries]
    _write_csv(folder / "results.csv", rows[0], (row.values() for row in rows))
    header = [field.name for field in fields(Comparison)]
    _write_csv(folder / "tests.csv", header, map(astuple, comparisons))


def write_figures(folder: Path, groups: Groups) -> None:
    """Write a PNG for each problem into the folder."""
    from phantomfit.benchmarking.figures import draw

    for text, by_algorithm in groups.items():
        problem = load_problem(text)
        stem = problem.name if problem.name.startswith("phantom-") else re.sub(r"\W+", "-", text)
        draw(folder / f"{stem}.png", text, problem, by_algorithm)


def tables(summaries: Sequence[Summary], comparisons: Sequence[Comparison]) -> list[Table]:
    """Make a table for each problem. "Beats" counts the significantly worse algorithms."""
    by_problem: dict[str, Table] = {}
    for summary in summaries:
        if summary.problem not in by_problem:
            headings = ("IGD (deciles)", "Hypervolume (deciles)", "Beats", "CPU s")
            by_problem[summary.problem] = Table(
                Column("Algorithm", overflow="fold"),
                *(Column(heading, justify="right") for heading in headings),
                title=Text(f"{summary.problem}, seeds: {summary.seeds}", style="bold"),
                title_justify="left",
                box=None,
            )
        beaten = sum(
            test.significant
            for test in comparisons
            if (test.problem, test.better) == (summary.problem, summary.algorithm)
            and test.indicator == ("igd" if summary.igd else "hypervolume")
        )
        cells = _cell(summary.igd, 3), _cell(summary.hypervolume, 5), str(beaten)
        by_problem[summary.problem].add_row(
            Text(summary.algorithm), *cells, f"{summary.seconds:.1f}"
        )
    return list(by_problem.values())


def _cell(values: Deciles | None, digits: int) -> str:
    """Format deciles as "median (first–ninth)"."""
    if values is None:
        return "unknown"
    first, median, ninth = (f"{value:.{digits}g}" for value in values)
    return median if first == ninth else f"{median} ({first}–{ninth})"


def _flat(summary: Summary) -> dict[str, Any]:
    """Flatten a summary into a row, with a column for each decile."""
    row: dict[str, Any] = {key: getattr(summary, key) for key in ("problem", "algorithm", "seeds")}
    for name, values in (("igd", summary.igd), ("hypervolume", summary.hypervolume)):
        keys = (f"{name}_decile_1", f"{name}_median", f"{name}_decile_9")
        row |= zip(keys, values or (None,) * 3, strict=True)
    return row | {"cpu_seconds": summary.seconds}


def _write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])
