"""Creates and controls studies.

Repeating a request changes nothing more. To create a study only once, send an idempotency key.
"""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Body, Header, Query, Request, Response
from pydantic import BaseModel, Field

from phantomfit_api.answers.polling import POLLED
from phantomfit_api.dependencies import Back, Caller, Db, StudyId
from phantomfit_reports.study.views import study_view
from phantomfit_studies import rest_models
from phantomfit_studies.access.tokens import Subject, Token
from phantomfit_studies.errors import NotFoundError
from phantomfit_studies.life_cycle import control
from phantomfit_studies.search_space.spec import MAX_BUDGET, Priority, StudySpec
from phantomfit_studies.states import StudyState
from phantomfit_studies.storage import cases, queries
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.records import Study

router = APIRouter(prefix="/studies", tags=["studies"])

MOST_STUDIES = 1000
_EXAMPLES: dict[str, Any] = {
    "case": {"summary": "Fit an uploaded case", "value": {"case_id": 1, "budget": 300, "seed": 0}},
    "problem": {"summary": "A test problem", "value": {"problem": "zdt1", "budget": 100}},
    "own": {
        "summary": "Your own simulator, by ask and tell",
        "value": {"variables": [{"name": "x", "low": 0, "high": 1}], "budget": 50},
    },
}

IdempotencyKey = Annotated[
    str | None,
    Header(
        max_length=255,
        description="A key of your choice. Repeating the request with the same key and body "
        "returns the same study instead of starting another.",
    ),
]
ExpectedChoice = Annotated[
    str | None,
    Query(description="The `choice_tag` that you last saw. If it has changed, the answer is 409."),
]


class Extension(BaseModel, extra="forbid"):
    """A request to raise a study's budget."""

    budget: int = Field(ge=1, le=MAX_BUDGET, description="The new total number of trials.")
    expected_budget: int | None = Field(
        None, description="The budget that you last saw. If it has changed, the answer is 409."
    )


class Continuation(BaseModel, extra="forbid"):
    """A request to continue a cancelled or completed study in a new one."""

    budget: int = Field(ge=1, le=MAX_BUDGET, description="The number of further trials.")


class Urgency(BaseModel, extra="forbid"):
    """A study's new priority. Within its project, a higher one gets free slots first."""

    priority: Priority


class Choice(BaseModel, extra="forbid"):
    """The trial to use as the study's fit, with an optional note."""

    trial: int = Field(description="The number of a completed trial.")
    note: str | None = Field(None, max_length=10_000)


@router.post("", status_code=201)
def create_study(
    request: Request,
    database: Db,
    caller: Caller,
    spec: Annotated[StudySpec, Body(openapi_examples=_EXAMPLES)],
    response: Response,
    idempotency_key: IdempotencyKey = None,
) -> rest_models.Study:
    """Start a study. Give exactly one of `case_id`, `problem` and `variables`."""
    project = request.state.project = _project_of(database, caller, spec)
    spec = spec.model_copy(update={"project": project})
    study = control.create_study(database, spec, idempotency_key=idempotency_key)
    return _created(request, response, study)


@router.get("")
def list_studies(
    database: Db,
    backend: Back,
    caller: Caller,
    state: StudyState | None = None,
    before: Annotated[int | None, Query(description="Only studies with a lower id.")] = None,
    limit: Annotated[
        int, Query(ge=1, description=f"The page size, capped at {MOST_STUDIES} studies.")
    ] = 100,
    search: Annotated[
        str,
        Query(
            max_length=200,
            description="Words to search for. Each must be the study's id, or part of its name "
            "or of its case's name.",
        ),
    ] = "",
    verdict: Literal["good", "doubtful", "poor"] | None = None,
    project: str | None = None,
) -> rest_models.StudyList:
    """List the studies in the token's projects, newest first."""
    limit = min(limit, MOST_STUDIES)
    found = queries.list_studies(
        database,
        state=state,
        before=before,
        limit=limit + 1,
        projects=[it for it in caller.projects if project in (None, it)],
        search=search,
        verdict=verdict,
    )
    return rest_models.StudyList(
        items=[study_view(backend.monitor.explained(it)) for it in found[:limit]],
        more=len(found) > limit,
    )


@router.get("/{study_id}", response_model=rest_models.Study, responses=POLLED)
async def get_study(request: Request, backend: Back, study_id: StudyId) -> Response:
    """Get a study's settings, state and counts of trials."""
    return await backend.polls.answer(request, study_id, study_view)


@router.delete("/{study_id}", status_code=204)
def delete_study(database: Db, study_id: StudyId) -> None:
    """Delete a study with its trials, and end its simulations. Its case stays."""
    control.delete_study(database, study_id)


@router.post("/{study_id}/pause")
def pause_study(database: Db, study_id: StudyId) -> rest_models.Study:
    """Pause a study, so that no more trials start. Those that are running finish."""
    return study_view(control.pause_study(database, study_id))


@router.post("/{study_id}/resume")
def resume_study(database: Db, study_id: StudyId) -> rest_models.Study:
    """Resume a paused or halted study, and try its failed trials again."""
    return study_view(control.resume_study(database, study_id))


@router.post("/{study_id}/cancel")
def cancel_study(database: Db, study_id: StudyId) -> rest_models.Study:
    """Cancel a study and its simulations for good. The results so far are kept.

    For a completed study, this cancels the refinements that have not ended.
    """
    return study_view(control.cancel_study(database, study_id))


@router.post("/{study_id}/extend")
def extend_study(database: Db, study_id: StudyId, extension: Extension) -> rest_models.Study:
    """Raise a study's budget to a new total. A completed study runs again."""
    budget, expected = extension.budget, extension.expected_budget
    return study_view(control.extend_study(database, study_id, budget, expected_budget=expected))


@router.post("/{study_id}/continue", status_code=201)
def continue_study(
    request: Request,
    database: Db,
    study_id: StudyId,
    continuation: Continuation,
    response: Response,
    idempotency_key: IdempotencyKey = None,
) -> rest_models.Study:
    """Start a new study with the settings and results of a cancelled or completed one."""
    budget = continuation.budget
    study = control.continue_study(database, study_id, budget, idempotency_key=idempotency_key)
    return _created(request, response, study)


@router.put("/{study_id}/priority")
def set_priority(database: Db, study_id: StudyId, body: Urgency) -> rest_models.Study:
    """Set a study's priority. Within its project, a higher one gets free slots first."""
    return study_view(control.set_priority(database, study_id, body.priority))


@router.put("/{study_id}/chosen")
def choose_trial(
    database: Db, study_id: StudyId, choice: Choice, expected_choice: ExpectedChoice = None
) -> rest_models.Study:
    """Mark a trial as the chosen fit, with an optional note. This replaces any earlier choice."""
    study = control.choose_trial(
        database, study_id, choice.trial, choice.note, expected_choice=expected_choice
    )
    return study_view(study)


@router.delete("/{study_id}/chosen")
def clear_choice(
    database: Db, study_id: StudyId, expected_choice: ExpectedChoice = None
) -> rest_models.Study:
    """Clear the chosen trial and its note."""
    study = control.choose_trial(database, study_id, None, expected_choice=expected_choice)
    return study_view(study)


def _created(request: Request, response: Response, study: Study) -> rest_models.Study:
    """Note a new study for the audit log, set the Location header, and return the study's view."""
    request.state.made = study.project, Subject("study", study.id)
    response.headers["Location"] = f"/v1/studies/{study.id}"
    return study_view(study)


def _project_of(database: Database, caller: Token, spec: StudySpec) -> str:
    """Choose a new study's project. The caller must be able to see its case and earlier study."""
    owners = {}
    if spec.case_id:
        owners[f"case {spec.case_id}"] = cases.get_case(database, spec.case_id).project
        _require_seen(caller, owners)
    if spec.start_from:
        owners[f"study {spec.start_from}"] = queries.get_study(database, spec.start_from).project
        _require_seen(caller, owners)
    return caller.project_to_add_to(spec.project or next(iter(owners.values()), None))


def _require_seen(caller: Token, owners: dict[str, str]) -> None:
    """Raise `NotFoundError` for the first item in `owners` whose project the caller cannot see."""
    for what, project in owners.items():
        if project not in caller.projects:
            raise NotFoundError(f"there is no {what}")
