"""Finds the deformed phantom that a request is about."""

from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

from phantomfit_studies.analyses.refinements import get_result
from phantomfit_studies.errors import ConflictError
from phantomfit_studies.storage import cases, queries
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.records import Study, Trial

if TYPE_CHECKING:
    from phantomfit_phantom.exports.kinds import Deformation


class Shape(NamedTuple):
    """Names a deformed phantom: a trial's, or that of its refinement."""

    study_id: int
    number: int
    refined: bool


def _result(database: Database, shape: Shape) -> Trial:
    return get_result(database, shape.study_id, shape.number, refined=shape.refined)


def stored_nodes(database: Database, shape: Shape) -> tuple[Study, Any]:
    """The study, and the deformed nodes (n, 3)."""
    trial, study = _result(database, shape), queries.get_study(database, shape.study_id)
    if study.case_id is None:
        raise ConflictError(f"study {study.id} is not of a case, so its trials have no phantom")
    if (nodes := queries.trial_nodes(database, trial)) is None:
        cause = "its engine gave" if trial.objectives else f"it is {trial.state}, so it has"
        raise ConflictError(f"{trial.label}: {cause} no deformed phantom")
    return study, nodes


def deformation_of(database: Database, shape: Shape) -> "Deformation":
    # A restored backup may give these numbers to another trial, but not its time.
    return _kept_deformation(database, shape, _result(database, shape).ended_at)


@lru_cache(1)
def _kept_deformation(database: Database, shape: Shape, _: object) -> "Deformation":
    """Kept, because one trial's files are fetched in a row and share its costly field."""
    from phantomfit_phantom.exports.kinds import Deformation

    study, nodes = stored_nodes(database, shape)
    assert study.case_id is not None
    case, phantom = cases.load_case(database, study.case_id), cases.study_phantom(database, study)
    return Deformation(case, phantom, nodes)
