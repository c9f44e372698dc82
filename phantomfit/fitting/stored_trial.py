"""Finds the trial that a command such as `export` works on."""

from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from phantomfit_anatomy.case import Case
from phantomfit_anatomy.grid import Array
from phantomfit_common.errors import InputError
from phantomfit_phantom.alternatives import Alternatives
from phantomfit_phantom.exports.kinds import Deformation
from phantomfit_phantom.meshed import Phantom
from phantomfit_studies.analyses.refinements import find_refinement
from phantomfit_studies.analyses.trust import alternatives_to, warnings_about
from phantomfit_studies.settings import DATABASE_FILE, folder_url, read_settings
from phantomfit_studies.storage import cases, queries
from phantomfit_studies.storage.records import Trial
from phantomfit_studies.storage.schema import open_database
from phantomfit_studies.trial_tables import best_balanced


class StoredTrial(NamedTuple):
    """`nodes` are the trial's, or those of its refinement if that was asked for.

    `doubts` say why it may be no good truth, by the study's verdict.
    """

    trial: Trial
    case: Case
    phantom: Phantom
    nodes: Array | None
    alternatives: Alternatives | None = None
    doubts: tuple[str, ...] = ()

    def deformation(self) -> Deformation:
        if self.nodes is None:
            state = self.trial.state
            cause = "its engine gave only scores" if self.trial.objectives else f"it is {state}"
            raise InputError(f"trial {self.trial.number} has no deformed phantom: {cause}")
        return Deformation(self.case, self.phantom, self.nodes)


def load_trial(
    folder: Path | None,
    study_id: int | None,
    number: int | None,
    *,
    refined: bool = False,
    alternatives: bool = False,
) -> StoredTrial:
    settings = read_settings()
    if folder is not None or settings.database_url is None:
        # Opening an embedded database would create it.
        folder = folder or settings.data_dir
        if not (folder / DATABASE_FILE).is_file():
            raise InputError(f"{folder}: holds no study; name an output folder of `fit`")
    with closing(open_database(folder_url(folder) if folder else settings.url)) as database:
        if study_id is not None:
            study = queries.get_study(database, study_id)
        elif len(studies := queries.list_studies(database, limit=2)) == 1:
            study = studies[0]
        else:
            cause = "several studies: choose one with --study" if studies else "no study"
            raise InputError(f"{database}: holds {cause}")
        if study.case_id is None:
            raise InputError(f"study {study.id} is of a test problem, and has no phantom")
        if (number := study.chosen_trial if number is None else number) is not None:
            trial = queries.get_trial(database, study.id, number)
        elif best := best_balanced(queries.list_trials(database, study.id)):
            trial = best
        else:
            raise InputError(f"study {study.id} has no completed trial")
        result = trial
        if refined:
            result = _completed(find_refinement(database, study.id, trial.number), trial, folder)
        return StoredTrial(
            trial,
            cases.load_case(database, study.case_id),
            cases.study_phantom(database, study),
            queries.trial_nodes(database, result),
            alternatives_to(database, trial, refined=refined) if alternatives else None,
            warnings_about(study, trial, refined=refined),
        )


def _completed(refinement: Trial | None, trial: Trial, folder: Path | None) -> Trial:
    if refinement is None:
        command = f"refine {folder}" if folder else f"study refine {trial.study_id}"
        raise InputError(
            f"trial {trial.number} has not been refined: "
            f"run `phantomfit {command} --trial {trial.number}`"
        )
    if refinement.objectives is None:
        cause = f": {refinement.reason}" if refinement.reason else ""
        raise InputError(f"{refinement.label} is {refinement.state}{cause}")
    return refinement
