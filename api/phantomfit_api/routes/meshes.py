"""Routes that drop the meshes of dominated trials, and restore a dropped one."""

from fastapi import APIRouter

from phantomfit_api.dependencies import Db, StudyId, TrialNumber
from phantomfit_studies import rest_models
from phantomfit_studies.analyses import meshes

router = APIRouter(prefix="/studies/{study_id}", tags=["trials"])


@router.delete("/meshes")
def drop_meshes(database: Db, study_id: StudyId) -> rest_models.DroppedMeshes:
    """Drop the meshes of dominated trials, to save space. Their parameters and scores stay.

    A trial keeps its mesh if it is chosen, is refined, or is shown by an analysis.
    """
    return rest_models.DroppedMeshes.model_validate(meshes.drop_meshes(database, study_id))


@router.post("/trials/{number}/resimulation", status_code=202)
def resimulate(database: Db, study_id: StudyId, number: TrialNumber) -> rest_models.Resimulation:
    """Queue a simulation that restores a trial's dropped mesh. Choosing the trial does so too."""
    found = meshes.start_resimulation(database, study_id, number)
    return rest_models.Resimulation.model_validate(found)


@router.get("/trials/{number}/resimulation")
def get_resimulation(
    database: Db, study_id: StudyId, number: TrialNumber
) -> rest_models.Resimulation:
    """Get the state of the latest simulation that restores this trial's dropped mesh."""
    found = meshes.get_resimulation(database, study_id, number)
    return rest_models.Resimulation.model_validate(found)
