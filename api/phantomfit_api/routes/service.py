"""Routes that describe the service: its workers, its catalogue, and the caller's token."""

from fastapi import APIRouter, Request, Response

from phantomfit_api.answers.roles import roles_header
from phantomfit_api.dependencies import Back, Caller, Db
from phantomfit_optimizer.problems import problem_names
from phantomfit_optimizer.registry import DEFAULT_ALGORITHM, algorithm_names
from phantomfit_phantom.model.parameters import PARAMETERS, PELVIS, PLACEMENT
from phantomfit_studies import rest_models
from phantomfit_studies.life_cycle import workers

router = APIRouter(tags=["service"])


@router.get("/workers")
def list_workers(database: Db, caller: Caller, response: Response) -> rest_models.WorkerList:
    """List the workers seen in the last week, newest first.

    A worker's health is judged by whether it takes the trials that are waiting.
    """
    response.headers.update(roles_header(caller))
    return rest_models.WorkerList.model_validate({"items": workers.list_workers(database)})


@router.get("/catalog")
def get_catalog(request: Request, backend: Back) -> rest_models.Catalog:
    """Get this server's algorithms, test problems, phantom parameters and limits."""
    return rest_models.Catalog(
        version=request.app.version,
        algorithms=algorithm_names(),
        default_algorithm=DEFAULT_ALGORITHM,
        problems=problem_names(),
        parameters=[rest_models.Parameter(**parameter._asdict()) for parameter in PARAMETERS],
        placement=[
            rest_models.Parameter(**parameter._asdict()) for parameter in PLACEMENT + PELVIS
        ],
        limits=backend.limits.model_dump(),
    )


@router.get("/me")
async def get_caller(caller: Caller, response: Response) -> rest_models.Caller:
    """Get the name, roles and expiry time of the token that was sent."""
    response.headers.update(roles_header(caller))
    return rest_models.Caller.model_validate(caller)
