"""Routes that refine trials, and read the verdict on a study's fit."""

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
    """Queue the refinement of a completed trial.

    A trial is refined only once. Asking again returns the same refinement, and retries it only if
    it failed or was cancelled.
    """
    refinement = refinements.start_refinement(database, study_id, number)
    return refinement_view(queries.get_study(database, study_id), refinement)


@router.get("/trials/{number}/refinement")
def get_refinement(
    database: Db, study_id: StudyId, number: TrialNumber
) -> rest_models.RefinementDetails:
    """Get a trial's refinement, with the details that its engine reported."""
    refinement = refinements.get_refinement(database, study_id, number)
    return refinement_details(database, queries.get_study(database, study_id), refinement)


@router.get("/refinements", response_model=rest_models.RefinementList, responses=POLLED)
async def list_refinements(request: Request, backend: Back, study_id: StudyId) -> Response:
    """List all of the study's refinements, whatever their state."""
    return await backend.polls.answer(
        request, study_id, lambda study: refinement_list(backend.database, study)
    )


@router.get("/verdict")
async def get_verdict(backend: Back, study_id: StudyId) -> rest_models.Verdict:
    """Get the verdict on the study's fit.

    If the study's `verdict` is null, its trials so far are judged now, which takes seconds.
    """
    study = await backend.polls.study(study_id)
    verdicts.require_case(study)  # a refusal need not wait for a process
    verdict = study.verdict or await backend.tasks.run(verdicts.get_verdict, study_id)
    return rest_models.Verdict.model_validate(verdict)
