"""What `fit` prints at the end: the verdict, the organs' scores and, if asked, the search."""

from collections import Counter
from collections.abc import Mapping

from phantomfit.cli.printing import (
    plain_console,
    print_notes,
    print_table,
    say,
    shown,
    verdict_lines,
)
from phantomfit_anatomy.distances import Scores
from phantomfit_anatomy.organ_titles import organ_title
from phantomfit_anatomy.organs import Part
from phantomfit_operations.fits.fitted import Fit
from phantomfit_operations.fits.outputs import FILES
from phantomfit_operations.fits.refined import Refined
from phantomfit_operations.fits.summary import Summary
from phantomfit_studies.storage.records import Study, Trial, Verdict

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
        print_notes(_search_notes(study, summary.trials))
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


def print_verdict(verdict: Verdict) -> None:
    heading, *reasons = verdict_lines(verdict)
    plain_console().print(heading, style=f"bold {_COLOURS[verdict.level]}")
    say(*reasons, "", sep="\n")


def print_scores(
    heading: str,
    scores: Mapping[str, Scores],
    part: Part,
    before: Mapping[str, float] | None = None,
) -> None:
    """Print each organ's Dice and surface distances, beside its Dice `before` any fitting."""
    distances = ("mean_surface_distance_mm", "hd95_mm")
    rows = [
        [
            organ_title(organ, part),
            *([f"{before[organ]:.3f}"] if before else []),
            shown(own["dice"], ".3f"),
            *("outside the image" if own[it] is None else f"{own[it]:.1f} mm" for it in distances),
        ]
        for organ, own in scores.items()
    ]
    dice = ("Dice before", "Dice after") if before else ("Dice",)
    print_table((heading, *dice, "Mean surface distance", "HD95"), rows, "")


def print_refinement(
    refined: Refined, part: Part, before: Mapping[str, float] | None = None
) -> None:
    """Print a refinement's scores, or why it has none."""
    refinement, number = refined.refinement, refined.refinement.refines
    if refinement.state == "completed":
        print_scores(f"Trial {number}, refined", refined.metrics, part, before)
    else:
        cause = f": {refinement.reason}" if refinement.reason else ""
        say(f"The refinement of trial {number} is {refinement.state}{cause}")
        say("The trial itself is kept, and can be exported.")
    say()


def _print_outcome(summary: Summary, refined: Refined | None) -> None:
    """Print the scores of the refined fit, or else those of the best trial."""
    part, best = summary.phantom.part, summary.best
    if refined:
        print_refinement(refined, part, summary.before)
    if best is None or (refined and refined.metrics):
        return
    if summary.metrics:
        print_scores(f"Trial {best.number}", summary.metrics, part, summary.before)
    else:
        _print_dice(summary, [best])
    say()


def _search_notes(study: Study, trials: list[Trial]) -> list[str]:
    """Say how many trials ran, why the search ended, and why any of them gave no result."""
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
    _print_dice(summary, listed)
    say()
    rows = [
        (
            it.name,
            best.parameters[it.name],
            it.unit,
            "not searched" if it.idle else "fixed" if it.fixed else "",
        )
        for it in summary.study.variables
    ]
    print_table(("Parameter", f"Trial {best.number}", "Unit", ""), rows, "")
    say()


def _print_dice(summary: Summary, trials: list[Trial]) -> None:
    organs = list(summary.dice_of(trials[0]))
    rows = [["before", *(f"{summary.before[organ]:.3f}" for organ in organs), ""]]
    for trial in trials:
        dice = (f"{it:.3f}" for it in summary.dice_of(trial).values())
        rows.append([f"trial {trial.number}", *dice, "best mean" if trial is summary.best else ""])
    print_table(("Dice", *(organ_title(it, summary.phantom.part) for it in organs), ""), rows, "")


def _print_files(fit: Fit, *, verbose: bool) -> None:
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
