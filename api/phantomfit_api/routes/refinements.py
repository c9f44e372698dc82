"""Refining trials, and the verdict on a study's fit."""

from fastapi import APIRouter, Request, Response

from phantomfit_api.answers.polling import POLLED
from phantomfit_api.dependencies import Back, Db, StudyId, TrialNumber
from phantomfit_reports.study.views import refinement_details, refinement_list, refinement_view
from phantomfit_studies import rest_models
from phantomfit_studies.analyses import refinements, verdicts
from phantomfit_studies.storage import queries

router = APIRouter(prefix="/studies/{study_id}", tags=["refinements"])


@router.post("/trials/{number}/refinement", status_code=202)
def refine_trial(database: Db, study_id: StudyId, number: TrialNumber) -> rest_models.Refinement:
    """Queues a completed trial's refinement. A trial is refined once: asking again gives the same
    refinement, and retries it only if it failed or was cancelled.
    """
    refinement = refinements.start_refinement(database, study_id, number)
    return refinement_view(queries.get_study(database, study_id), refinement)


@router.get("/trials/{number}/refinement")
def get_refinement(
    database: Db, study_id: StudyId, number: TrialNumber
) -> rest_models.RefinementDetails:
    """A trial's refinement, with what its engine reported."""
    refinement = refinements.get_refinement(database, study_id, number)
    return refinement_details(database, queries.get_study(database, study_id), refinement)


@router.get("/refinements", response_model=rest_models.RefinementList, responses=POLLED)
async def list_refinements(request: Request, backend: Back, study_id: StudyId) -> Response:
    """All of the study's refinements, in whatever state."""
    return await backend.polls.answer(
        request, study_id, lambda study: refinement_list(backend.database, study)
    )


@router.get("/verdict")
async def get_verdict(backend: Back, study_id: StudyId) -> rest_models.Verdict:
    """The study's `verdict`. Where that is null, the trials so far are judged, in seconds."""
    study = await backend.polls.study(study_id)
    verdicts.require_case(study)  # a refusal need not wait for a process
    verdict = study.verdict or await backend.tasks.run(verdicts.get_verdict, study_id)
    return rest_models.Verdict.model_validate(verdict)
