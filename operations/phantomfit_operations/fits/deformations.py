"""Reads a trial's deformed nodes, and explains why a study or a trial has none."""

from phantomfit_anatomy.grid import Array
from phantomfit_studies.errors import ConflictError
from phantomfit_studies.storage import queries
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.records import Study, Trial


def case_id_of(study: Study) -> int:
    """Give the id of the study's case. Raises `ConflictError` if it is not of a case."""
    if study.case_id is None:
        raise ConflictError(f"study {study.id} is not of a case, so its trials have no phantom")
    return study.case_id


def no_shape(trial: Trial) -> ConflictError:
    """Make the error for a trial that has no stored nodes."""
    cause = "its engine gave only scores" if trial.objectives else f"it is {trial.state}"
    return ConflictError(f"{trial.label} has no deformed phantom: {cause}")


def stored_nodes(database: Database, study: Study, trial: Trial) -> Array:
    """Read the trial's deformed nodes (n, 3). Raises `ConflictError` if it has none."""
    case_id_of(study)
    if (nodes := queries.trial_nodes(database, trial)) is None:
        raise no_shape(trial)
    return nodes
