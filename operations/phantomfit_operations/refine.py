"""Refines one trial of a folder's study, or gives the refinement that it has."""

from pathlib import Path
from typing import Any, NamedTuple

from phantomfit_common.errors import InputError
from phantomfit_operations.fits.folder import only_study
from phantomfit_operations.fits.outputs import recorded_inputs, write_outputs
from phantomfit_operations.fits.refined import (
    REFINED,
    Refined,
    read_refined,
    refined_json,
    write_refined,
)
from phantomfit_operations.fits.summary import Summary
from phantomfit_operations.progress import Callback, report
from phantomfit_operations.running import Runner, run_study
from phantomfit_phantom.model import OWN_ENGINES
from phantomfit_reports.provenance import Provenance
from phantomfit_reports.study.provenance import study_provenance
from phantomfit_studies.analyses import refinements
from phantomfit_studies.analyses.deformations import keeping_last_refinement
from phantomfit_studies.states import StudyState, TrialState
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.queries import get_study, list_trials
from phantomfit_studies.storage.records import Study
from phantomfit_studies.trial_tables import fit_trial


class Refinement(NamedTuple):
    """Holds one trial's refinement, and the summary of its study."""

    summary: Summary
    refined: Refined
    provenance: Provenance

    def to_dict(self) -> dict[str, Any]:
        return {
            "trial": self.refined.refinement.refines,
            "refined": refined_json(self.summary.study, self.refined),
            "verdict": self.summary.verdict._asdict(),
            "provenance": self.provenance.to_dict(),
        }


def run_refine(
    folder: Path, trial: int | None, runner: Runner, progress: Callback | None = None
) -> Refinement:
    """Refine a trial, and write its exports.

    The default is the chosen trial, or else the one with the best mean Dice.
    """
    with keeping_last_refinement(), only_study(folder) as (database, study):
        number = _refine(database, study, trial, runner, progress)
        study = get_study(database, study.id)
        summary = Summary.read(database, study, folder)
        write_outputs(folder, database, summary)
        refinement = refinements.get_refinement(database, study.id, number)
        if number == summary.verdict.trial:
            refined = read_refined(folder / REFINED, database, study, refinement)
        else:
            refined = write_refined(
                folder / f"trial-{number}" / REFINED, database, study, refinement
            )
        assert refined is not None
        provenance = study_provenance(database, study, recorded_inputs(folder))
        return Refinement(summary, refined, provenance)


def _refine(
    database: Database, study: Study, number: int | None, runner: Runner, progress: Callback | None
) -> int:
    """Run the refinement, unless it has ended already. Returns the trial's number."""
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
        report(progress, "This is the earlier result: a trial is refined once.")
        return number
    if study.engine in OWN_ENGINES:
        runner.check_engine(study.engine)
    refinements.start_refinement(database, study.id, number)
    run_study(database, get_study(database, study.id), runner, 1, progress)
    return number
