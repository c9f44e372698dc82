"""Refines one trial of a folder's study, or shows the refinement that it has."""

import json
import threading
from pathlib import Path

from rich.console import Console

from phantomfit.fitting.folder import only_study
from phantomfit.fitting.outputs import best_shape, write_outputs
from phantomfit.fitting.refined import REFINED, refined_json, refined_lines, write_refined
from phantomfit.fitting.run import INTERRUPTED, interruptible, run_locally
from phantomfit.fitting.summary import print_verdict
from phantomfit.terminal.printing import plain_console, say
from phantomfit_common.errors import InputError
from phantomfit_phantom.model import OWN_ENGINES
from phantomfit_studies.analyses import refinements
from phantomfit_studies.analyses.verdicts import get_verdict
from phantomfit_studies.settings import read_settings
from phantomfit_studies.states import StudyState, TrialState
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import get_study, list_trials
from phantomfit_studies.storage.records import Study
from phantomfit_studies.trial_tables import fit_trial
from phantomfit_worker.engines import check_engine


def run_refine(folder: Path, number: int | None, *, as_json: bool) -> int:
    """By default the chosen trial, or the best mean Dice. Returns the status."""
    notes = plain_console(stderr=True)
    stop = threading.Event()
    try:
        with interruptible(stop), only_study(folder) as (database, study):
            number = _refine(database, study, number, notes, stop)
            return _report(database, get_study(database, study.id), number, folder, as_json)
    except KeyboardInterrupt:
        notes.print("Stopped. The same command starts the refinement again.")
        return INTERRUPTED


def _refine(
    database: Database, study: Study, number: int | None, notes: Console, stop: threading.Event
) -> int:
    """Returns the trial's number."""
    if study.state in (StudyState.RUNNING, StudyState.PAUSED):
        raise InputError(
            f"the search has ended {study.ended} of its {study.budget} trials: "
            "finish it with `phantomfit fit` first"
        )
    if number is None:
        if (trial := fit_trial(study, list_trials(database, study.id))) is None:
            raise InputError(f"study {study.id} has no completed trial to refine")
        number = trial.number
    earlier = refinements.find_refinement(database, study.id, number)
    if earlier and earlier.state in (TrialState.COMPLETED, TrialState.INFEASIBLE):
        notes.print("This is the earlier result: a trial is refined once.")
        return number
    if study.engine in OWN_ENGINES:
        check_engine(study.engine)
    refinements.start_refinement(database, study.id, number)
    run_locally(database, get_study(database, study.id), read_settings(), 1, notes, stop)
    return number


def _report(database: Database, study: Study, number: int, folder: Path, as_json: bool) -> int:
    trials, verdict = list_trials(database, study.id), get_verdict(database, study.id)
    refined = write_outputs(folder, database, study, trials, best_shape(database, study, trials))
    if number != verdict.trial:
        refinement = refinements.get_refinement(database, study.id, number)
        refined = write_refined(folder / f"trial-{number}" / REFINED, database, study, refinement)
    assert refined is not None
    if as_json:
        report = {"trial": number, "refined": refined_json(study, refined)}
        say(json.dumps({**report, "verdict": verdict._asdict()}, indent=2, allow_nan=False))
    else:
        console = plain_console()
        console.print(*refined_lines(refined), sep="\n", soft_wrap=True)
        print_verdict(console, verdict)
        if refined.files:
            names = ", ".join(path.name for path in refined.files.values())
            console.print(f"In {refined.folder}: {names}", soft_wrap=True)
    return 0 if refined.files else 1
