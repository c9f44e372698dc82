"""Routes for views of a whole study: the importance of its parameters, and its report."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse

from phantomfit_api.answers.polling import POLLED
from phantomfit_api.dependencies import Back, StudyId
from phantomfit_reports.study.importance import StudyImportance, study_importance
from phantomfit_studies.storage.records import Study

router = APIRouter(prefix="/studies/{study_id}", tags=["studies"])


@router.get("/importance", response_model=StudyImportance, responses=POLLED)
async def get_importance(request: Request, backend: Back, study_id: StudyId) -> Response:
    """Get each parameter's share of the effect on each objective, among the completed trials."""

    def render(study: Study) -> StudyImportance:
        return study_importance(backend.database, study)

    return await backend.polls.answer(request, study_id, render)


@router.get(
    "/report",
    response_model=None,
    responses={200: {"content": {"text/html": {}}}},
    response_class=Response,
)
async def get_report(backend: Back, study_id: StudyId) -> Response:
    """Download the study's report as one HTML file, which needs no server."""
    from phantomfit_reports.study.report import report_html

    await backend.polls.study(study_id)  # an unknown study need not wait for a process
    saved = {"Content-Disposition": f'attachment; filename="study-{study_id}-report.html"'}
    return HTMLResponse(await backend.tasks.run(report_html, study_id), headers=saved)
