"""Prints the end of a fit: the verdict, the organs' scores and, if asked, the search's details."""

from collections import Counter
from typing import Any

from phantomfit.cli.printing import (
    plain_console,
    print_notes,
    print_table,
    say,
    verdict_lines,
)
from phantomfit_operations.fits.fitted import Fit
from phantomfit_operations.fits.outputs import FILES
from phantomfit_operations.fits.refined import Refined
from phantomfit_operations.fits.summary import Summary
from phantomfit_operations.fits.tables import dice_table, parameters_table, scores_table

MOST_ROWS = 12
_COLOURS = {"good": "green", "doubtful": "yellow", "poor": "red"}


def print_fit(fit: Fit, *, as_json: bool, verbose: bool) -> int:
    """Print a fit that has just run, and return the command's status."""
    summary, refined, study = fit.summary, fit.refined_outputs, fit.study
    if as_json:
        say(fit.to_json())
    else:
        print_verdict(summary.verdict)
        _print_outcome(summary, refined)
        print_notes(_search_notes(summary))
        if verbose:
            _print_details(summary)
        _print_files(fit, verbose=verbose)
    if study.state != "completed":
        say(f"error: the study was {study.state}: {study.reason or 'by request'}", err=True)
    if study.failed:
        say("The same command tries the failed trials again.", err=True)
    if refined and refined.refinement.state == "failed":
        say(f"To try the refinement again: phantomfit refine {fit.folder}", err=True)
    return 0 if study.state == "completed" else 1


def print_verdict(verdict: Any) -> None:
    """Print a verdict's heading in the colour of its level, followed by its reasons and notes."""
    heading, *reasons = verdict_lines(verdict)
    plain_console().print(heading, style=f"bold {_COLOURS[verdict.level]}")
    say(*reasons, "", sep="\n")


def print_refinement(refined: Refined, summary: Summary) -> None:
    """Print a refinement's scores, or why it has none."""
    refinement, number = refined.refinement, refined.refinement.refines
    if refinement.state == "completed":
        heading, part = f"Trial {number}, refined", summary.phantom.part
        print_table(*scores_table(heading, refined.metrics, part, summary.before), "")
    else:
        cause = f": {refinement.reason}" if refinement.reason else ""
        say(f"The refinement of trial {number} is {refinement.state}{cause}")
        say("The trial itself is kept, and can be exported.")
    say()


def _print_outcome(summary: Summary, refined: Refined | None) -> None:
    """Print the scores of the refined fit, or else those of the best trial."""
    part, best = summary.phantom.part, summary.best
    if refined:
        print_refinement(refined, summary)
    if best is None or (refined and refined.metrics):
        return
    if summary.metrics:
        print_table(
            *scores_table(f"Trial {best.number}", summary.metrics, part, summary.before), ""
        )
    else:
        print_table(*dice_table(summary, [best]), "")
    say()


def _search_notes(summary: Summary) -> list[str]:
    """Say how many trials ran, why the search ended, and why any of them gave no result."""
    study, trials = summary.study, summary.trials
    counts = f"{study.completed} completed, {study.infeasible} infeasible"
    failed = f", {study.failed} failed" if study.failed else ""
    notes = [f"{study.name}: {study.ended} of {study.budget} trials ({counts}{failed})."]
    if study.ended_early:
        notes.append(f"{study.ended_early} To search for longer, give a larger --budget.")
    reasons = Counter(it.reason for it in trials if it.state == "infeasible")
    if reasons and not study.completed:
        notes.append(f"The commonest reason: {reasons.most_common(1)[0][0]}")
    if study.failed:
        last = [trial for trial in trials if trial.state == "failed"][-1]
        notes.append(f"Trial {last.number} failed: {last.reason}")
    return notes


def _print_details(summary: Summary) -> None:
    """Print the model's description, the front, and the best trial's parameters."""
    print_notes(filter(None, [summary.model_note]))
    front, best = summary.front, summary.best
    if best is None:
        return
    spread = {round(row * (len(front) - 1) / (MOST_ROWS - 1)) for row in range(MOST_ROWS)}
    listed = [trial for index, trial in enumerate(front) if index in spread or trial is best]
    say(f"\nThese are {len(listed)} of the front's {len(front)} trials, before any refinement.")
    print_table(*dice_table(summary, listed), "")
    say()
    print_table(*parameters_table(summary, best), "")
    say()


def _print_files(fit: Fit, *, verbose: bool) -> None:
    """Tell the user where the fit's files are, and what to open or run next."""
    refined = fit.refined_outputs
    if verbose:
        say(f"In {fit.folder}: {', '.join(FILES)}")
    else:
        say("The same command with --verbose prints the front and the parameters.")
    if refined and refined.files:
        say(f"The field, the masks and the mesh are in {refined.folder}.")
    elif fit.summary.shape:
        say(f"For masks and the field: phantomfit export {fit.folder}")
    say(f"Open {fit.home / 'report.html'} to look at the fit.")
