"""Formats the cohort's results as Markdown tables."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from statistics import median

from benchmarks.cohort.methods import Result
from benchmarks.cohort.scoring import OrganScore, Score
from phantomfit_anatomy.organs import ORGAN_TABLE, in_order

Results = Mapping[str, Mapping[str, Result]]
"""The results, keyed by pair and then by method."""

_FAILED = OrganScore(dice=0.0, landmark_mm=math.inf, folded=0)


def tables(results: Results, drawn: Mapping[str, Collection[str]]) -> str:
    """Format the results by pair, by organ, and for the organs' surroundings.

    `drawn` gives each pair's organs. In the medians by pair and by organ, a failure counts as the
    worst score.
    """
    methods = list(next(iter(results.values())))
    by_pair = [[pair, *map(cell, row.values())] for pair, row in results.items()]
    overall = (_summary(row[m].score or _FAILED for row in results.values()) for m in methods)
    by_pair.append(["**Median**", *overall])

    by_organ = []
    for organ in in_order(set().union(*drawn.values())):
        rows = [row for pair, row in results.items() if organ in drawn[pair]]
        cells = (_summary(_of_organ(row[m], organ) for row in rows) for m in methods)
        by_organ.append([f"{ORGAN_TABLE[organ].title} ({len(rows)})", *cells])
    return "\n\n".join(
        [
            "Dice, landmark error in mm, folded voxels. The medians' rows give all folded voxels.",
            _table(["Pair", *methods], by_pair),
            _table(["Median by organ (pairs)", *methods], by_organ),
            _table(["Round the organs", *methods], _surroundings(results, methods)),
        ]
    )


def _surroundings(results: Results, methods: Sequence[str]) -> list[list[str]]:
    """Return a row for folds, and rows for the tissue and the bones if they have landmarks."""
    scores = [[row[m].score for row in results.values() if row[m].score] for m in methods]
    rows = [["Folded voxels anywhere", *(str(sum(s.folded_anywhere for s in it)) for it in scores)]]
    for title, key in (("Tissue, median mm", "between_mm"), ("Bones, median mm", "bones_mm")):
        found = [[mm for s in it if (mm := getattr(s, key)) is not None] for it in scores]
        if any(found):
            rows.append([title, *(f"{median(it):.2f}" if it else "" for it in found)])
    return rows


def cell(result: Result) -> str:
    """Format one result as a table cell, with its note in brackets."""
    text = _summary([result.score]) if result.score else "no field"
    return f"{text} ({result.note})" if result.note else text


def _of_organ(result: Result, organ: str) -> OrganScore:
    """Return one organ's score, or the worst score if the method gave no field."""
    return result.score.organs[organ] if result.score else _FAILED


def _summary(scores: Iterable[Score | OrganScore]) -> str:
    """Format the median Dice, the median landmark error and the total of folded voxels."""
    dice, errors, folded = zip(*((s.dice, s.landmark_mm, s.folded) for s in scores), strict=True)
    return f"{median(dice):.3f}, {median(errors):.2f}, {sum(folded)}"


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
