"""Runs a study's trials on the runner that an operation was handed, and reports the progress."""

import threading
import time
from pathlib import Path
from typing import Protocol, cast

from phantomfit_anatomy.organ_titles import dice_text
from phantomfit_anatomy.organs import Part
from phantomfit_common.cores import usable_cores
from phantomfit_operations.progress import Callback, Cancelled, Progress, report
from phantomfit_studies.errors import UnavailableError
from phantomfit_studies.states import StudyState
from phantomfit_studies.storage.cases import get_case
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import get_study, poll_trials
from phantomfit_studies.storage.records import Study, Trial
from phantomfit_studies.trial_tables import best_balanced, dice_of

REFRESH_SECONDS = 0.25


class Deferred(Exception):
    """A runner has left a study to a server's workers. The operation runs again once it ends."""


class Runner(Protocol):
    """Runs a study's trials, for example on a pool of local processes."""

    def check_engine(self, name: str) -> None:
        """Raise `InputError`, with the cause, unless the engine can run."""

    def use_engines(self, path: Path) -> None:
        """Read a lab's own engines from this file from now on."""

    def run(self, database: Database, study: Study, slots: int, stop: threading.Event) -> None:
        """Run the study's trials, `slots` at a time, until `stop` is set.

        A runner that leaves them to a server's workers raises `Deferred` instead.
        """


def run_study(
    database: Database, study: Study, runner: Runner, workers: int | None, progress: Callback | None
) -> Study:
    """Run a study and its refinements to their end, and return it. Raises `Cancelled`."""
    slots = min(workers or usable_cores(), study.budget if study.overlap else study.batch_size)
    start = f"Resuming {study.name} after {study.ended} of" if study.ended else f"{study.name}:"
    start += " at most" if study.patience else ""
    if study.state is StudyState.RUNNING:
        report(
            progress,
            f"{start} {study.budget} trials, by {study.algorithm} with seed {study.seed}, "
            f"on the {study.engine} engine, {slots} at a time",
        )
    stop, errors = threading.Event(), list[BaseException]()

    def follow() -> None:
        try:
            _follow(database, study, progress, stop)
        except BaseException as error:
            errors.append(error)
        finally:
            stop.set()

    follower = threading.Thread(target=follow, daemon=True)
    follower.start()
    try:
        runner.run(database, study, slots, stop)
    finally:
        stop.set()
        follower.join()
    if errors:
        raise errors[0]
    if (study := get_study(database, study.id)).has_work:
        raise Cancelled("the study was stopped before its end")
    return study


def duration(seconds: float) -> str:
    """Format a duration for a progress line, such as "45 s" or "1 h 05 min"."""
    if seconds < 90:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"


def _follow(
    database: Database, study: Study, progress: Callback | None, stop: threading.Event
) -> None:
    """Report the progress until the study and its refinements end, or `stop` is set."""
    ended_before = study.ended
    part = cast(Part | None, get_case(database, study.case_id).part) if study.case_id else None
    best: Trial | None = None
    first_result: tuple[float, int] | None = None
    cursor, seconds_each, announced = 0, None, False
    while not stop.wait(REFRESH_SECONDS):
        try:
            page = poll_trials(database, study.id, since=cursor)
        except UnavailableError:
            continue
        now, moved = time.monotonic(), page.study.ended > study.ended
        study, cursor = page.study, page.cursor
        best = best_balanced([*page.items, best] if best else page.items)
        # Time the trials from this run's first result, to leave out start-up and compiling.
        if first_result is None and study.ended > ended_before:
            first_result = now, study.ended
        elif first_result and moved:
            seconds_each = (now - first_result[0]) / (study.ended - first_result[1])
        count = Progress(
            _describe(study, part, best, seconds_each), study.ended, study.budget, "count"
        )
        is_over = study.state not in (StudyState.RUNNING, StudyState.PAUSED)
        if not study.has_work:
            report(progress, count._replace(kind="last count"))
            return
        report(progress, count)
        if is_over and study.refining and not announced:
            report(progress, "Refining: matching the organs' surfaces to the target's contours")
            announced = True


def _describe(
    study: Study, part: Part | None, best: Trial | None, seconds_each: float | None
) -> str:
    """Write the text of a progress line, with the best Dice, the failures and the time left."""
    parts = ["trials"]
    if best and (dice := dice_of(study, best)):
        parts.append(f"best Dice so far: {dice_text(dice, part)}")
    if study.failed:
        parts.append(f"{study.failed} failed")
    if study.state is StudyState.COMPLETED and study.refining:
        parts.append("refining")
    elif study.state is not StudyState.RUNNING:
        parts.append(study.state.value)
    elif seconds_each is not None:
        parts.append(f"{duration(seconds_each * (study.budget - study.ended))} left")
    return "; ".join(parts)
