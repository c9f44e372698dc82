"""Loads the deformed phantom of a trial or of a refinement."""

from typing import TYPE_CHECKING

from phantomfit_anatomy.grid import Array
from phantomfit_studies.errors import ConflictError
from phantomfit_studies.storage import cases, queries
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.records import Study, Trial

if TYPE_CHECKING:
    from phantomfit_phantom.exports.kinds import Deformation


def case_id_of(study: Study) -> int:
    if study.case_id is None:
        raise ConflictError(f"study {study.id} is not of a case, so its trials have no phantom")
    return study.case_id


def no_shape(trial: Trial) -> ConflictError:
    """The error for a trial that has no stored nodes."""
    cause = "its engine gave only scores" if trial.objectives else f"it is {trial.state}"
    return ConflictError(f"{trial.label} has no deformed phantom: {cause}")


def stored_nodes(database: Database, study: Study, trial: Trial) -> Array:
    """The trial's deformed nodes (n, 3). Raises `ConflictError` if it has none."""
    case_id_of(study)
    if (nodes := queries.trial_nodes(database, trial)) is None:
        raise no_shape(trial)
    return nodes


def find_deformation(database: Database, study: Study, trial: Trial | None) -> "Deformation | None":
    """The trial's deformed phantom, if there is a trial and its engine gave one."""
    from phantomfit_phantom.exports.kinds import Deformation  # A server starts without it.

    if trial is None or (nodes := queries.trial_nodes(database, trial)) is None:
        return None
    case = cases.load_case(database, case_id_of(study))
    return Deformation(case, cases.study_phantom(database, study), nodes)
