"""What `fit` prints at the end: the front, the best trial, its refinement and the verdict."""

from collections import Counter
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from phantomfit.cli.printing import plain_console, say, verdict_lines
from phantomfit_operations.fits.fitted import Fit
from phantomfit_operations.fits.outputs import FILES
from phantomfit_operations.fits.refined import refined_lines
from phantomfit_operations.fits.summary import Summary

MOST_ROWS = 12
_COLOURS = {"good": "green", "doubtful": "yellow", "poor": "red"}


def print_fit(fit: Fit, *, as_json: bool) -> int:
    """Print a fit that has just run, and return the command's status."""
    summary, refined, study, folder = fit.summary, fit.refined_outputs, fit.study, fit.folder
    if as_json:
        say(fit.to_json())
    else:
        console = plain_console()
        _print_search(console, summary)
        if summary.model_note:
            console.print(summary.model_note, soft_wrap=True)
        if refined:
            console.print("", *refined_lines(refined), sep="\n", soft_wrap=True)
        print_verdict(console, summary.verdict)
        console.print(f"In {folder}: {', '.join(FILES)}", soft_wrap=True)
        if refined and refined.files:
            console.print(f"In {refined.folder}: the refined masks, mesh and field", soft_wrap=True)
        elif summary.shape:
            console.print(f"For masks and the field: phantomfit export {folder}", soft_wrap=True)
    if study.state != "completed":
        say(f"error: the study was {study.state}: {study.reason or 'by request'}", err=True)
    if study.failed:
        say("The same command tries the failed trials again.", err=True)
    if refined and refined.refinement.state == "failed":
        say(f"To try the refinement again: phantomfit refine {folder}", err=True)
    return 0 if study.state == "completed" else 1


def _print_search(console: Console, summary: Summary) -> None:
    study, trials = summary.study, summary.trials
    counts = f"{study.completed} completed, {study.infeasible} infeasible"
    failed = f", {study.failed} failed" if study.failed else ""
    console.print(f"{study.name}: {study.ended} of {study.budget} trials ({counts}{failed})")
    if study.ended_early:
        console.print(f"{study.ended_early} A larger --budget goes on.", soft_wrap=True)
    if summary.best:
        _print_front(console, summary)
        _print_parameters(console, summary)
        for organ, text in summary.distances().items():
            console.print(f"{organ.replace('_', '-')}: {text}")
    elif reasons := Counter(it.reason for it in trials if it.state == "infeasible"):
        console.print(f"No trial completed. The commonest reason: {reasons.most_common(1)[0][0]}")
    if study.failed:
        last = [trial for trial in trials if trial.state == "failed"][-1]
        console.print(f"Trial {last.number} failed: {last.reason}")


def print_verdict(console: Console, verdict: Any) -> None:
    heading, *reasons = verdict_lines(verdict)
    console.print(f"\n{heading}", style=f"bold {_COLOURS[verdict.level]}")
    console.print(*reasons, "", sep="\n", soft_wrap=True)


def _print_front(console: Console, summary: Summary) -> None:
    front, best, before = summary.front, summary.best, summary.before
    assert best is not None
    table = Table("Dice", box=box.SIMPLE_HEAD)
    organs = list(summary.dice_of(best))
    for organ in organs:
        table.add_column(organ.replace("_", "-"), justify="right")
    table.add_column("")
    table.add_row("before", *(f"{before[organ]:.3f}" for organ in organs), style="dim")
    spread = {round(row * (len(front) - 1) / (MOST_ROWS - 1)) for row in range(MOST_ROWS)}
    shown = [trial for index, trial in enumerate(front) if index in spread or trial is best]
    for trial in shown:
        table.add_row(
            f"trial {trial.number}",
            *(f"{dice:.3f}" for dice in summary.dice_of(trial).values()),
            "best mean" if trial is best else "",
            style="bold" if trial is best else None,
        )
    console.print(table)
    if len(shown) < len(front):
        console.print(f"These are {len(shown)} of the front's {len(front)} trials.")


def _print_parameters(console: Console, summary: Summary) -> None:
    study, trial = summary.study, summary.best
    assert trial is not None
    table = Table(f"Trial {trial.number}", box=box.SIMPLE_HEAD)
    table.add_column("value", justify="right")
    table.add_column("")
    for variable in study.variables:
        unit = variable.unit + (
            " (not searched)" if variable.idle else " (fixed)" if variable.fixed else ""
        )
        table.add_row(variable.name, f"{trial.parameters[variable.name]:.4g}", unit.strip())
    console.print(table)
