"""The service itself: its workers, what it offers, and who is calling."""

from fastapi import APIRouter, Request

from api import models
from api.dependencies import Back, Db
from optimizer.problems import problem_names
from optimizer.registry import DEFAULT_ALGORITHM, algorithm_names
from phantom.parameters import PARAMETERS, PLACEMENT
from studies import workers

router = APIRouter(tags=["service"])


@router.get("/workers")
def list_workers(database: Db) -> models.WorkerList:
    """Those seen in the last week, newest first. Health is judged by the trials they take."""
    return models.WorkerList.model_validate({"items": workers.list_workers(database)})


@router.get("/catalog")
def get_catalog(request: Request, backend: Back) -> models.Catalog:
    """The algorithms, test problems, phantom parameters and limits."""
    return models.Catalog(
        version=request.app.version,
        algorithms=algorithm_names(),
        default_algorithm=DEFAULT_ALGORITHM,
        problems=problem_names(),
        parameters=[models.Parameter(**parameter._asdict()) for parameter in PARAMETERS],
        placement=[models.Parameter(**parameter._asdict()) for parameter in PLACEMENT],
        limits=backend.limits.model_dump(),
    )


@router.get("/me")
async def get_caller(request: Request) -> models.Caller:
    """The name and scope of the token that was sent."""
    return models.Caller.model_validate(request.state.token)
