"""A progress bar with the best Dice and the time left; plain lines where there is no terminal."""

import threading
import time

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from phantomfit_studies.errors import UnavailableError
from phantomfit_studies.states import StudyState
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import poll_trials
from phantomfit_studies.storage.records import Study, Trial
from phantomfit_studies.trial_tables import best_balanced, dice_of

REFRESH_SECONDS = 0.25
LINE_SECONDS = 20


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"


def follow(database: Database, study: Study, console: Console, stop: threading.Event) -> None:
    """Shows progress until `stop` is set, and sets it when the study and its refinements end."""
    bar = Progress(
        BarColumn(bar_width=None),
        MofNCompleteColumn(),
        TextColumn("{task.description}", markup=False),
        console=console,
        auto_refresh=False,
        transient=True,
        disable=not console.is_terminal,
    )
    task = bar.add_task("", total=study.budget)
    ended_before = study.ended
    best: Trial | None = None
    first_result: tuple[float, int] | None = None
    cursor, printed, printed_at = 0, study.ended, 0.0
    seconds_each, announced = None, False
    try:
        if console.is_terminal:
            bar.start()
        while not stop.wait(REFRESH_SECONDS):
            try:
                page = poll_trials(database, study.id, since=cursor)
            except UnavailableError:
                continue
            now, moved = time.monotonic(), page.study.ended > study.ended
            study, cursor = page.study, page.cursor
            best = best_balanced([*page.items, best] if best else page.items)
            # Timed from this run's first result, which start-up and compiling have delayed.
            if first_result is None and study.ended > ended_before:
                first_result = now, study.ended
            elif first_result and moved:
                seconds_each = (now - first_result[0]) / (study.ended - first_result[1])
            text = _describe(study, best, seconds_each)
            bar.update(task, description=text, completed=study.ended, total=study.budget)
            bar.refresh()
            over = study.state not in (StudyState.RUNNING, StudyState.PAUSED)
            due = study.ended > printed and (over or now > printed_at + LINE_SECONDS)
            if due and not console.is_terminal:
                console.print(f"{study.ended}/{study.budget} {text}", soft_wrap=True)
                printed, printed_at = study.ended, now
            if over and study.refining and not announced:
                console.print("Refining: drawing the surfaces onto the target's", soft_wrap=True)
                announced = True
            if not study.has_work:
                return
    finally:
        stop.set()
        if console.is_terminal:
            bar.stop()


def _describe(study: Study, best: Trial | None, seconds_each: float | None) -> str:
    parts = ["trials"]
    if best and (dice := dice_of(study, best)):
        parts.append("best Dice " + " / ".join(f"{value:.3f}" for value in dice.values()))
    if study.failed:
        parts.append(f"{study.failed} failed")
    if study.state is StudyState.COMPLETED and study.refining:
        parts.append("refining")
    elif study.state is not StudyState.RUNNING:
        parts.append(study.state.value)
    elif seconds_each is not None:
        parts.append(f"{duration(seconds_each * (study.budget - study.ended))} left")
    return ", ".join(parts)
