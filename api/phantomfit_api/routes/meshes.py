"""Dropping the meshes of dominated trials, and bringing one back."""

from fastapi import APIRouter

from phantomfit_api.dependencies import Db, StudyId, TrialNumber
from phantomfit_studies import rest_models
from phantomfit_studies.analyses import meshes

router = APIRouter(prefix="/studies/{study_id}", tags=["trials"])


@router.delete("/meshes")
def drop_meshes(database: Db, study_id: StudyId) -> rest_models.DroppedMeshes:
    """Drops the meshes of dominated trials, unless they are chosen, refined or shown by an
    analysis. Parameters and scores stay.
    """
    return rest_models.DroppedMeshes.model_validate(meshes.drop_meshes(database, study_id))


@router.post("/trials/{number}/resimulation", status_code=202)
def resimulate(database: Db, study_id: StudyId, number: TrialNumber) -> rest_models.Resimulation:
    """Queues a simulation that brings back a dropped mesh. Choosing the trial does so too."""
    found = meshes.start_resimulation(database, study_id, number)
    return rest_models.Resimulation.model_validate(found)


@router.get("/trials/{number}/resimulation")
def get_resimulation(
    database: Db, study_id: StudyId, number: TrialNumber
) -> rest_models.Resimulation:
    """The state of the latest such simulation."""
    found = meshes.get_resimulation(database, study_id, number)
    return rest_models.Resimulation.model_validate(found)
