"""Routes that read and add a study's trials, and read its front and its hypervolume."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, Field

from phantomfit_api.answers.polling import POLLED
from phantomfit_api.dependencies import Back, Db, StudyId, TrialNumber
from phantomfit_reports.study.views import trial_view
from phantomfit_studies import rest_models
from phantomfit_studies.life_cycle import control
from phantomfit_studies.search_space.spec import Name, Number, Value
from phantomfit_studies.storage import queries
from phantomfit_studies.storage.records import Study, TrialPage
from phantomfit_studies.storage.summaries.samples import shown_trials
from phantomfit_studies.trial_tables import best_balanced

router = APIRouter(prefix="/studies/{study_id}", tags=["trials"])

MOST_TRIALS = 10_000


class Points(BaseModel, extra="forbid"):
    """Hand-picked sets of parameters to run as trials."""

    points: list[dict[Name, Value]] = Field(
        min_length=1,
        max_length=1000,
        description="The points, each a map from parameter name to value. Each must give "
        "every parameter that is not fixed. For a case, only the ten original ones (the "
        "catalog's `parameters`) are required.",
    )
    extend: bool = Field(False, description="Raise the budget if it has no room for these points.")


@router.get("/trials", response_model=rest_models.TrialPage, responses=POLLED)
async def poll_trials(
    request: Request,
    backend: Back,
    study_id: StudyId,
    since: Annotated[
        int,
        Query(ge=0, description="The `cursor` of the previous response, or 0 to get every trial."),
    ] = 0,
    limit: Annotated[
        int, Query(ge=1, description=f"The page size, capped at {MOST_TRIALS} trials.")
    ] = 1000,
) -> Response:
    """List the trials that changed after revision `since`.

    Pass each response's `cursor` as the next `since`, and you will miss no change.
    """

    def render(study: Study) -> rest_models.TrialPage:
        if since >= study.revision:
            page = TrialPage(study, [], study.revision, more=False)
        else:
            most = min(limit, MOST_TRIALS)
            page = queries.poll_trials(backend.database, study_id, since=since, limit=most)
        return rest_models.TrialPage(
            items=[trial_view(study, trial) for trial in page.items],
            cursor=page.cursor,
            more=page.more,
            revision=page.study.revision,
            state=page.study.state,
        )

    return await backend.polls.answer(request, study_id, render)


@router.get("/sample", response_model=rest_models.TrialPage, responses=POLLED)
async def sample_trials(request: Request, backend: Back, study_id: StudyId) -> Response:
    """List the trials to plot, in order of number.

    A study of up to 10,000 trials is listed whole. For a larger one, the list has the front, the
    chosen, refined, failed and latest trials, and an even sample. For later changes, poll `trials`
    from the response's `cursor`.
    """

    def render(study: Study) -> rest_models.TrialPage:
        items = [trial_view(study, trial) for trial in shown_trials(backend.database, study)]
        at = study.revision
        return rest_models.TrialPage(
            items=items, cursor=at, more=False, revision=at, state=study.state
        )

    return await backend.polls.answer(request, study_id, render)


@router.post("/trials", status_code=201)
def queue_points(database: Db, study_id: StudyId, body: Points) -> rest_models.TrialList:
    """Queue hand-picked points as trials.

    For a point that the study already has, the existing trial is returned.
    """
    trials = control.queue_points(database, study_id, body.points, extend=body.extend)
    study = queries.get_study(database, study_id)
    return rest_models.TrialList(items=[trial_view(study, trial) for trial in trials])


@router.get("/trials/{number}")
def get_trial(database: Db, study_id: StudyId, number: TrialNumber) -> rest_models.TrialDetails:
    """Get a trial, with the details that its engine reported."""
    trial = queries.get_trial(database, study_id, number)
    view = trial_view(queries.get_study(database, study_id), trial)
    return rest_models.TrialDetails(**dict(view), details=queries.trial_details(database, trial))


@router.get("/front", response_model=rest_models.Front, responses=POLLED)
async def get_front(request: Request, backend: Back, study_id: StudyId) -> Response:
    """List the completed trials that no other dominates, by ascending first objective."""

    def render(study: Study) -> rest_models.Front:
        front = backend.results.front(study)
        best = best_balanced(front)
        return rest_models.Front(
            items=[trial_view(study, trial) for trial in front],
            best_trial=best.number if best else None,
            revision=study.revision,
        )

    return await backend.polls.answer(request, study_id, render)


@router.get("/hypervolume", response_model=rest_models.Hypervolume, responses=POLLED)
async def get_hypervolume(
    request: Request,
    backend: Back,
    study_id: StudyId,
    reference: Annotated[
        list[Number] | None,
        Query(
            description="The reference point, with one value for each objective. By default "
            "it is a Dice of 0 for a case, a test problem's own point, or else a tenth of the "
            "results' range beyond the worst of them."
        ),
    ] = None,
) -> Response:
    """Get the study's hypervolume against the number of evaluations.

    Unless the study has exactly two objectives, the curve has at most 50 steps.
    """

    def render(study: Study) -> rest_models.Hypervolume:
        from phantomfit_reports.study.hypervolume import hypervolume_history

        return hypervolume_history(study, backend.results.evaluations(study), reference)

    return await backend.polls.answer(request, study_id, render)
