"""Routes that smooth a completed study's front and find its alternative fits.

Each adds trials to the study, which runs again until they have ended.
"""

from typing import Annotated

from fastapi import APIRouter, Body, Request, Response

from phantomfit_api.answers.polling import POLLED
from phantomfit_api.dependencies import Back, Db, StudyId
from phantomfit_reports.study.views import study_view
from phantomfit_studies import rest_models
from phantomfit_studies.analyses import findings, rounds
from phantomfit_studies.analyses.alternative_fits import (
    get_alternative_fits,
    start_alternative_fits,
)
from phantomfit_studies.analyses.smooth_front import get_smooth_front, start_smooth_front

router = APIRouter(prefix="/studies/{study_id}", tags=["analyses"])


@router.post("/smooth-front", status_code=202)
def smooth_front(
    database: Db, study_id: StudyId, spec: Annotated[findings.SmoothFrontSpec | None, Body()] = None
) -> findings.SmoothFront:
    """Start fitting a Bézier curve to a completed study's front, and simulating points along it."""
    start_smooth_front(database, study_id, spec or findings.SmoothFrontSpec())
    return get_smooth_front(database, study_id)


@router.get("/smooth-front", response_model=findings.SmoothFront, responses=POLLED)
async def read_smooth_front(request: Request, backend: Back, study_id: StudyId) -> Response:
    """Get the latest smooth front.

    A point's `source` says whether it was simulated or predicted.
    """
    return await backend.polls.answer(
        request, study_id, lambda study: get_smooth_front(backend.database, study.id)
    )


@router.post("/alternative-fits", status_code=202)
def find_alternative_fits(
    database: Db,
    study_id: StudyId,
    spec: Annotated[findings.AlternativeFitsSpec | None, Body()] = None,
) -> findings.AlternativeFits:
    """Start looking for other parameters that fit as well, and grouping them into distinct fits."""
    start_alternative_fits(database, study_id, spec or findings.AlternativeFitsSpec())
    return get_alternative_fits(database, study_id)


@router.get("/alternative-fits", response_model=findings.AlternativeFits, responses=POLLED)
async def read_alternative_fits(request: Request, backend: Back, study_id: StudyId) -> Response:
    """Get the distinct fits found so far, their parameter ranges, and their differences in mm."""
    return await backend.polls.answer(
        request, study_id, lambda study: get_alternative_fits(backend.database, study.id)
    )


@router.post("/stop-analysis")
def stop_analysis(database: Db, study_id: StudyId) -> rest_models.Study:
    """Stop the smoothing or the search for alternative fits. The study is then completed again."""
    return study_view(rounds.stop_analysis(database, study_id))
