"""What `fit` prints at the end: a table of the front, or the same as JSON."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from phantomfit.terminal.printing import verdict_lines
from phantomfit_anatomy.case import Case
from phantomfit_anatomy.distances import Scores, distances_text
from phantomfit_anatomy.organs import PARTS, part_text
from phantomfit_phantom.meshed import Phantom
from phantomfit_studies.states import TrialState
from phantomfit_studies.storage.queries import front_of
from phantomfit_studies.storage.records import Study, Trial, Verdict
from phantomfit_studies.trial_tables import all_dice_of, best_balanced, dice_of

MOST_ROWS = 12
_COLOURS = {"good": "green", "doubtful": "yellow", "poor": "red"}


def model_text(phantom: Phantom, case: Case) -> str:
    """Which part of the vagina-uterus the phantom has, and how to overrule that."""
    if phantom.model == 1:
        return (
            f"This study keeps the first model, which has {PARTS[phantom.part]}. "
            "For the present one, use another --out."
        )
    return part_text(phantom.part, given=case.part is not None)


def summary_json(
    study: Study, trials: list[Trial], before: Mapping[str, float], folder: Path
) -> dict[str, Any]:
    best = best_balanced(trials)
    return {
        "state": study.state.value,
        "reason": study.reason,
        "budget": study.budget,
        "evaluations": study.evaluations,
        "infeasible": study.infeasible,
        "failed": study.failed,
        "seed": study.seed,
        "algorithm": study.algorithm,
        "engine": study.engine,
        "out": str(folder),
        "initial_dice": dict(before),
        "best_trial": best and best.number,
        "front": [
            {
                "trial": trial.number,
                "parameters": trial.parameters,
                "dice": dice_of(study, trial),
                "other_dice": trial.other_dice or {},
            }
            for trial in front_of(trials)
        ],
    }


def print_summary(
    console: Console,
    study: Study,
    trials: list[Trial],
    before: Mapping[str, float],
    metrics: Mapping[str, Scores],
) -> None:
    """`metrics` are those of the trial with the best mean Dice."""
    counts = f"{study.completed} completed, {study.infeasible} infeasible"
    failed = f", {study.failed} failed" if study.failed else ""
    console.print(f"{study.name}: {study.ended} of {study.budget} trials ({counts}{failed})")
    if best := best_balanced(trials):
        _print_front(console, study, front_of(trials), best, before)
        _print_parameters(console, study, best)
        for organ, scores in metrics.items():
            console.print(f"{organ.replace('_', '-')}: {distances_text(scores)}")
    elif reasons := Counter(it.reason for it in trials if it.state is TrialState.INFEASIBLE):
        console.print(f"No trial completed. The commonest reason: {reasons.most_common(1)[0][0]}")
    if study.failed:
        last = [trial for trial in trials if trial.state is TrialState.FAILED][-1]
        console.print(f"Trial {last.number} failed: {last.reason}")


def print_verdict(console: Console, verdict: Verdict) -> None:
    heading, *reasons = verdict_lines(verdict)
    console.print(f"\n{heading}", style=f"bold {_COLOURS[verdict.level]}")
    console.print(*reasons, "", sep="\n", soft_wrap=True)


def _print_front(
    console: Console, study: Study, front: list[Trial], best: Trial, before: Mapping[str, float]
) -> None:
    table = Table("Dice", box=box.SIMPLE_HEAD)
    organs = list(all_dice_of(study, best) or {})
    for organ in organs:
        table.add_column(organ.replace("_", "-"), justify="right")
    table.add_column("")
    table.add_row("before", *(f"{before[organ]:.3f}" for organ in organs), style="dim")
    spread = {round(row * (len(front) - 1) / (MOST_ROWS - 1)) for row in range(MOST_ROWS)}
    shown = [trial for index, trial in enumerate(front) if index in spread or trial is best]
    for trial in shown:
        table.add_row(
            f"trial {trial.number}",
            *(f"{dice:.3f}" for dice in (all_dice_of(study, trial) or {}).values()),
            "best mean" if trial is best else "",
            style="bold" if trial is best else None,
        )
    console.print(table)
    if len(shown) < len(front):
        console.print(f"These are {len(shown)} of the front's {len(front)} trials.")


def _print_parameters(console: Console, study: Study, trial: Trial) -> None:
    table = Table(f"Trial {trial.number}", box=box.SIMPLE_HEAD)
    table.add_column("value", justify="right")
    table.add_column("")
    for variable in study.variables:
        unit = variable.unit + (
            " (no effect here)" if variable.idle else " (fixed)" if variable.fixed else ""
        )
        table.add_row(variable.name, f"{trial.parameters[variable.name]:.4g}", unit.strip())
    console.print(table)
