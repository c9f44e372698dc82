"""Trials as people read them: in Dice, and as a table."""

from collections.abc import Iterable
from datetime import UTC, datetime

from phantom.csv_text import csv_text
from studies.queries import front_of
from studies.records import Study, Trial


def dice_of(study: Study, trial: Trial) -> dict[str, float] | None:
    """By organ. None unless this is a completed trial of a case."""
    if study.case_id is None or trial.objectives is None:
        return None
    return {
        organ: 1 - value for organ, value in zip(study.objectives, trial.objectives, strict=True)
    }


def best_balanced(trials: Iterable[Trial]) -> Trial | None:
    """The completed trial with the least sum of objectives: for a case, the best mean Dice."""
    completed = (trial for trial in trials if trial.objectives is not None)
    return min(completed, key=lambda it: (sum(it.objectives or ()), it.number), default=None)


def trials_csv(study: Study, trials: list[Trial]) -> str:
    """One row for each trial; `on_front` is judged among `trials`. Write it with `newline=""`."""
    front = {trial.number for trial in front_of(trials)}
    prefix = "" if study.case_id is None else "dice_"
    header = [
        *("trial", "state", "on_front"),
        *(prefix + name for name in study.objectives),
        *(variable.name for variable in study.variables),
        *("reason", "batch", "origin", "seconds", "attempts", "worker", "started", "ended"),
    ]

    def row(trial: Trial) -> list[object]:
        dice = dice_of(study, trial)
        scores: list[object] = list(dice.values() if dice else trial.objectives or ())
        return [
            *(trial.number, trial.state.value, int(trial.number in front)),
            *(scores or [None] * len(study.objectives)),
            *trial.parameters.values(),
            *(trial.reason, trial.batch, trial.origin),
            trial.seconds and round(trial.seconds, 3),
            *(trial.attempts, trial.worker, _timestamp(trial.started_at)),
            _timestamp(trial.ended_at),
        ]

    return csv_text(header, map(row, trials))


def _timestamp(seconds: float | None) -> str | None:
    if seconds is None:
        return None
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")
