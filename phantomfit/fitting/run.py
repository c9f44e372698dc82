"""Runs a folder's study to its end, or until the user stops it."""

import json
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from rich.console import Console

from phantomfit.fitting.folder import study_in_folder
from phantomfit.fitting.outputs import FILES, best_shape, write_outputs
from phantomfit.fitting.progress import follow
from phantomfit.fitting.refined import refined_json, refined_lines
from phantomfit.fitting.summary import model_text, print_summary, print_verdict, summary_json
from phantomfit.terminal.printing import plain_console, say
from phantomfit_anatomy.case import Case
from phantomfit_common.cores import spare_threads, threads
from phantomfit_common.errors import InputError
from phantomfit_phantom.model import OWN_ENGINES
from phantomfit_studies.analyses.refinements import set_refining
from phantomfit_studies.analyses.verdicts import get_verdict
from phantomfit_studies.life_cycle.coordinator import Coordinator
from phantomfit_studies.settings import Settings, read_settings
from phantomfit_studies.states import StudyState, TrialState
from phantomfit_studies.storage.cases import get_case, study_phantom
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import get_study, list_trials
from phantomfit_studies.storage.records import Study
from phantomfit_worker.local import local_pool, usable_cores

INTERRUPTED = 130


def run_fit(
    case: Case,
    folder: Path,
    given: Mapping[str, Any],
    *,
    workers: int | None,
    as_json: bool,
    defaults: Mapping[str, Any] | None = None,
    refine: bool = True,
) -> int:
    """`given` is as for `study_in_folder`, with None for what was not set. Returns the status."""
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be at least 1, not {workers}")
    settings = read_settings()
    notes = plain_console(stderr=True)
    given = {key: value for key, value in given.items() if value is not None}
    stop = threading.Event()
    try:
        with (
            interruptible(stop),
            threads(spare_threads(1, settings.threads)),
            study_in_folder(folder, case, given, defaults or {}) as (database, study),
        ):
            study = set_refining(database, study.id, refine)
            if study.engine in OWN_ENGINES and study.state is StudyState.RUNNING:
                notes.print(model_text(study_phantom(database, study), case))
            if study.has_work:
                run_locally(database, study, settings, workers or usable_cores(), notes, stop)
            return _report(database, get_study(database, study.id), case, folder, notes, as_json)
    except KeyboardInterrupt:
        notes.print(f"Stopped. Finished trials are kept in {folder}; the same command resumes.")
        return INTERRUPTED


def run_locally(
    database: Database,
    study: Study,
    settings: Settings,
    workers: int,
    notes: Console,
    stop: threading.Event,
) -> None:
    slots = min(workers, study.budget if study.overlap else study.batch_size)
    start = f"Resuming {study.name} after {study.ended} of" if study.ended else f"{study.name}:"
    if study.state is StudyState.RUNNING:
        notes.print(
            f"{start} {study.budget} trials, by {study.algorithm} with seed {study.seed}, "
            f"on the {study.engine} engine, {slots} at a time"
        )
    progress = threading.Thread(target=follow, args=(database, study, notes, stop), daemon=True)
    with local_pool(database, settings, [study.engine], slots, study_id=study.id) as queue:
        progress.start()
        try:
            Coordinator(database, settings.lease_seconds, queue=queue, study_id=study.id).run(stop)
        finally:
            stop.set()
            progress.join()
    if get_study(database, study.id).has_work:
        raise KeyboardInterrupt  # compiled code swallowed the first one


def _report(
    database: Database, study: Study, case: Case, folder: Path, notes: Console, as_json: bool
) -> int:
    assert study.case_id is not None
    trials, phantom = list_trials(database, study.id), study_phantom(database, study)
    before = get_case(database, study.case_id).initial_dice
    verdict, shape = get_verdict(database, study.id), best_shape(database, study, trials)
    refined = write_outputs(folder, database, study, trials, shape)
    if refined and refined.refinement.state is TrialState.CANCELLED:
        refined = None  # by --no-refine
    metrics = shape.scores if shape else None
    if as_json:
        summary = {
            **summary_json(study, trials, before, folder),
            "best_trial_metrics": metrics,
            "part": phantom.part,
            "refined": refined and refined_json(study, refined),
            "verdict": verdict._asdict(),
        }
        say(json.dumps(summary, indent=2, allow_nan=False))
    else:
        console = plain_console()
        print_summary(console, study, trials, before, metrics or {})
        if study.engine in OWN_ENGINES:
            console.print(model_text(phantom, case), soft_wrap=True)
        if refined:
            console.print("", *refined_lines(refined), sep="\n", soft_wrap=True)
        print_verdict(console, verdict)
        console.print(f"In {folder}: {', '.join(FILES)}", soft_wrap=True)
        if refined and refined.files:
            console.print(f"In {refined.folder}: the refined masks, mesh and field", soft_wrap=True)
        elif shape:
            console.print(f"For masks and the field: phantomfit export {folder}", soft_wrap=True)
    if study.state is not StudyState.COMPLETED:
        notes.print(f"error: the study was {study.state}: {study.reason or 'by request'}")
    if study.failed:
        notes.print("The same command tries the failed trials again.")
    if refined and refined.refinement.state is TrialState.FAILED:
        notes.print(f"To try the refinement again: phantomfit refine {folder}")
    return 0 if study.state is StudyState.COMPLETED else 1


@contextmanager
def interruptible(stop: threading.Event) -> Iterator[None]:
    """Ctrl-C and SIGTERM raise `KeyboardInterrupt`. A second one kills, which loses nothing."""
    numbers = (signal.SIGINT, signal.SIGTERM)

    def interrupt(*_: object) -> NoReturn:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
        stop.set()
        raise KeyboardInterrupt

    previous = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
