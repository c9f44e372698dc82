"""Prints the results of `smooth` and `alternatives`."""

import textwrap
from collections.abc import Sequence

from phantomfit.cli.printing import print_table, say
from phantomfit_studies.analyses.findings import AlternativeFits, CurvePoint, Distance, SmoothFront


def print_smooth_front(report: SmoothFront) -> None:
    """Print the curve's points, its parameters at both ends and the middle, and its smoothness."""
    if not report.points:
        say("No curve has been fitted yet.")
        return
    dice = next((it.dice for it in report.points if it.dice), None)
    scores = [f"Dice {organ}" for organ in dice] if dice else ["f1", "f2"]
    rows = [
        [f"{it.position:.2f}", it.trial, *_scores(it.dice, it.objectives or [None] * 2), _note(it)]
        for it in report.points
    ]
    print_table(["position", "trial", *scores, ""], rows, "")
    say()
    shown = [report.points[round(share * (len(report.points) - 1))] for share in (0, 0.5, 1)]
    print_table(
        ["parameter", *(f"at {it.position:.2f}" for it in shown)],
        [[name, *(it.parameters[name] for it in shown)] for name in shown[0].parameters],
        "",
    )
    if report.hypervolume is not None:
        kept = report.hypervolume_kept
        _say(
            f"{report.simulations} more simulations. {_smoothness(report)}"
            + ("" if kept is None else f" It keeps {kept:.1%} of the hypervolume.")
        )


def print_alternative_fits(report: AlternativeFits) -> None:
    """Print each fit's scores and parameter ranges, and how far the deformations differ."""
    say(textwrap.fill(report.summary or "No trials have been grouped yet.", 100))
    if not report.fits:
        return
    say()
    best, numbered = report.fits[0].best, list(enumerate(report.fits, 1))
    scores = (
        [f"Dice {it}" for it in best.dice]
        if best.dice
        else [f"f{k + 1}" for k in range(len(best.objectives))]
    )
    print_table(
        ["fit", "trials", "best trial", *scores],
        [
            [n, len(it.trials), it.best.trial, *_scores(it.best.dice, it.best.objectives)]
            for n, it in numbered
        ],
        "",
    )
    say()
    print_table(
        ["parameter", *(f"fit {n}" for n, _ in numbered), "share of its range"],
        [
            [
                name,
                *(f"{it.ranges[name].low:.4g} to {it.ranges[name].high:.4g}" for it in report.fits),
                f"{whole.share:.0%}",
            ]
            for name, whole in report.ranges.items()
        ],
        "",
    )
    rows = [row for n, it in numbered for row in _distances(f"within fit {n}", it.spread)]
    rows += [
        row for n, it in numbered for row in _distances(f"fit {n} against fit 1", it.from_best)
    ]
    if rows:
        say()
        print_table(["deformations", "organ", "mean mm", "95% mm", "max mm", "trial"], rows, "")
    hills = sum(test.hill for test in report.tests)
    tested = (
        f"Of {len(report.tests)} paths between good trials, {hills} led through a worse trial."
        if report.tests
        else "No second fit was looked for."
    )
    _say(
        f"It took {report.simulations} more simulations. {tested} "
        "The ranges are of the trials that were run, so the true ones may be wider."
    )


def _smoothness(report: SmoothFront) -> str:
    """Describe the smoothness of the curve's front in one sentence."""
    walked, before = sum(it.on_front for it in report.points), report.smoothness_before
    if report.smoothness is None:
        return f"The curve's front has only {walked} of its points, too few to measure smoothness."
    text = f"The curve's front of {walked} points has a smoothness of {report.smoothness:.2f}"
    return f"{text}." if before is None else f"{text}, against {before:.2f} before."


def _scores(dice: dict[str, float] | None, objectives: Sequence[float | None]) -> list[object]:
    """Return a row's score cells: the Dice of each organ if there are any, else the objectives."""
    return [f"{it:.4f}" for it in dice.values()] if dice else list(objectives)


def _note(point: CurvePoint) -> str:
    """Return the remark for a point's row, which is empty for a simulated point on the front."""
    if point.source == "simulated":
        return "" if point.on_front else "off the curve's front"
    return "predicted, not simulated" if point.source == "predicted" else "infeasible"


def _distances(what: str, organs: dict[str, Distance] | None) -> list[list[object]]:
    """Return a table row for each organ, with the distances in mm between two deformations."""
    return [
        [what, organ, *(f"{mm:.1f}" for mm in (it.mean_mm, it.p95_mm, it.max_mm)), it.trial]
        for organ, it in (organs or {}).items()
    ]


def _say(sentences: str) -> None:
    """Print a wrapped paragraph after a blank line."""
    say("\n" + textwrap.fill(sentences, 100))
