"""Presents trials to people: as Dice scores, and as a CSV table."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime

from phantomfit_anatomy.organs import in_order
from phantomfit_anatomy.writers.csv_text import csv_text
from phantomfit_studies.errors import NotFoundError
from phantomfit_studies.states import TrialState
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import front_of, trial_range
from phantomfit_studies.storage.records import Study, Trial
from phantomfit_studies.storage.summaries.fronts import read_front
from phantomfit_studies.storage.summaries.samples import other_organs

STREAMED_ROWS = 1000


def dice_of(study: Study, trial: Trial) -> dict[str, float] | None:
    """Return the trial's Dice scores by organ, or None unless it is a completed trial of a case."""
    if study.case_id is None or trial.objectives is None:
        return None
    return {
        organ: 1 - value for organ, value in zip(study.objectives, trial.objectives, strict=True)
    }


def all_dice_of(study: Study, trial: Trial) -> dict[str, float] | None:
    """Return the scores of `dice_of`, followed by those of the optional organs."""
    dice = dice_of(study, trial)
    return dice and dice | (trial.other_dice or {})


def fit_trial(study: Study, trials: Iterable[Trial]) -> Trial | None:
    """Return the study's fit among `trials`: the chosen one, or else the best by mean Dice."""
    return best_balanced(it for it in trials if study.chosen_trial in (None, it.number))


def best_balanced(trials: Iterable[Trial]) -> Trial | None:
    """Return the completed trial with the least sum of objectives.

    For a case, that is the trial with the best mean Dice.
    """
    completed = (trial for trial in trials if trial.objectives is not None)
    return min(completed, key=lambda it: (sum(it.objectives or ()), it.number), default=None)


def trials_csv(study: Study, trials: list[Trial]) -> str:
    """Format the trials as CSV text, with one row for each.

    `on_front` is judged among `trials` alone. Write the text to a file opened with `newline=""`.
    """
    front = {trial.number for trial in front_of(trials)}
    others = in_order({organ for trial in trials for organ in trial.other_dice or ()})
    header, row = _layout(study, front, others)
    return csv_text(header, map(row, trials))


def stream_trials_csv(database: Database, study: Study) -> Iterator[str]:
    """Yield the `trials_csv` of all of a study's trials in pieces, holding no transaction open."""
    front = read_front(database, study)
    others = other_organs(database, study) if study.case_id else []
    header, row = _layout(study, {number for number, _ in front.members}, others)
    yield csv_text(header, [])
    for first in range(0, study.trials, STREAMED_ROWS):
        end = min(first + STREAMED_ROWS, study.trials)
        if len(trials := trial_range(database, study.id, first, end)) != end - first:
            raise NotFoundError(f"study {study.id} was deleted while its table was being written")
        head, *rest = (row(_before(front.revision, trial)) for trial in trials)
        yield csv_text(head, rest)  # type: ignore[arg-type]


def _before(revision: int, trial: Trial) -> Trial:
    """Show a trial as still running if it completed after `revision`, when the front was read.

    Otherwise its `on_front` might be wrong.
    """
    if trial.state is not TrialState.COMPLETED or trial.revision <= revision:
        return trial
    return replace(
        trial,
        state=TrialState.RUNNING,
        objectives=None,
        other_dice=None,
        outputs=None,
        seconds=None,
        ended_at=None,
    )


def _layout(
    study: Study, front: Collection[int], others: Sequence[str]
) -> tuple[list[str], Callable[[Trial], list[object]]]:
    """Return the table's header, and a function that makes a trial's row."""
    prefix = "" if study.case_id is None else "dice_"
    header = [
        *("trial", "state", "on_front"),
        *(prefix + name for name in (*study.objectives, *others)),
        *study.constraints,
        *(variable.name for variable in study.variables),
        *("reason", "batch", "origin", "seconds", "attempts", "worker", "started", "ended"),
    ]

    def row(trial: Trial) -> list[object]:
        dice = dice_of(study, trial)
        named = dice or trial.outputs
        scores: list[object] = list(named.values() if named else trial.objectives or ())
        return [
            *(trial.number, trial.state.value, int(trial.number in front)),
            *(scores or [None] * len(study.outputs)),
            *((trial.other_dice or {}).get(organ) for organ in others),
            *study.values(trial.parameters).values(),
            *(trial.reason, trial.batch, trial.origin),
            trial.seconds and round(trial.seconds, 3),
            *(trial.attempts, trial.worker, _timestamp(trial.started_at)),
            _timestamp(trial.ended_at),
        ]

    return header, row


def _timestamp(seconds: float | None) -> str | None:
    if seconds is None:
        return None
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")
