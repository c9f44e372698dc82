"""Creating studies and steering them. Repeating any of these requests changes nothing more."""

from typing import Annotated, Any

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


class Extension(BaseModel, extra="forbid"):
    budget: int = Field(ge=1, le=MAX_BUDGET, description="The new total.")


class Urgency(BaseModel, extra="forbid"):
    priority: Priority


class Choice(BaseModel, extra="forbid"):
    trial: int = Field(description="The number of a completed trial.")
    note: str | None = Field(None, max_length=10_000)


@router.post("", status_code=201)
def create_study(
    request: Request,
    database: Db,
    caller: Caller,
    spec: Annotated[StudySpec, Body(openapi_examples=_EXAMPLES)],
    response: Response,
    idempotency_key: Annotated[
        str | None,
        Header(max_length=255, description="The same key and body again give the same study."),
    ] = None,
) -> rest_models.Study:
    """Starts a study. Give exactly one of `case_id`, `problem` and `variables`."""
    spec = spec.model_copy(update={"project": _project_of(database, caller, spec)})
    study = control.create_study(database, spec, idempotency_key=idempotency_key)
    request.state.made = study.project, Subject("study", study.id)
    response.headers["Location"] = f"/v1/studies/{study.id}"
    return study_view(study)


@router.get("")
def list_studies(
    database: Db,
    backend: Back,
    caller: Caller,
    state: StudyState | None = None,
    before: Annotated[int | None, Query(description="Only studies with a lower id.")] = None,
    limit: Annotated[int, Query(ge=1, description=f"At most {MOST_STUDIES} are given.")] = 100,
) -> rest_models.StudyList:
    """Newest first."""
    limit = min(limit, MOST_STUDIES)
    found = queries.list_studies(
        database, state=state, before=before, limit=limit + 1, projects=caller.projects
    )
    return rest_models.StudyList(
        items=[study_view(backend.monitor.explained(it)) for it in found[:limit]],
        more=len(found) > limit,
    )


@router.get("/{study_id}", response_model=rest_models.Study, responses=POLLED)
async def get_study(request: Request, backend: Back, study_id: StudyId) -> Response:
    """A study's settings, state and counts of trials."""
    return await backend.polls.answer(request, study_id, study_view)


@router.delete("/{study_id}", status_code=204)
def delete_study(database: Db, study_id: StudyId) -> None:
    """Removes the study with its trials, and ends its simulations. The case stays."""
    control.delete_study(database, study_id)


@router.post("/{study_id}/pause")
def pause_study(database: Db, study_id: StudyId) -> rest_models.Study:
    """No more trials start. Those that are running finish."""
    return study_view(control.pause_study(database, study_id))


@router.post("/{study_id}/resume")
def resume_study(database: Db, study_id: StudyId) -> rest_models.Study:
    """Continues a paused or halted study, and tries its failed trials again."""
    return study_view(control.resume_study(database, study_id))


@router.post("/{study_id}/cancel")
def cancel_study(database: Db, study_id: StudyId) -> rest_models.Study:
    """Ends the study and its simulations for good. Results so far are kept.

    Of a completed study, it cancels the refinements that have not ended.
    """
    return study_view(control.cancel_study(database, study_id))


@router.post("/{study_id}/extend")
def extend_study(database: Db, study_id: StudyId, extension: Extension) -> rest_models.Study:
    """Raises the budget to a new total. A completed study runs again."""
    return study_view(control.extend_study(database, study_id, extension.budget))


@router.put("/{study_id}/priority")
def set_priority(database: Db, study_id: StudyId, body: Urgency) -> rest_models.Study:
    """Within its project, a study of higher priority gets free slots first."""
    return study_view(control.set_priority(database, study_id, body.priority))


@router.put("/{study_id}/chosen")
def choose_trial(database: Db, study_id: StudyId, choice: Choice) -> rest_models.Study:
    """Marks a trial as the chosen fit, with a note. This replaces any earlier choice."""
    return study_view(control.choose_trial(database, study_id, choice.trial, choice.note))


@router.delete("/{study_id}/chosen")
def clear_choice(database: Db, study_id: StudyId) -> rest_models.Study:
    """Clears the chosen trial and its note."""
    return study_view(control.choose_trial(database, study_id, None))


def _project_of(database: Database, caller: Token, spec: StudySpec) -> str:
    """Where a new study goes. What it builds on must be in the caller's sight."""
    owners = {}
    if spec.case_id:
        owners[f"case {spec.case_id}"] = cases.get_case(database, spec.case_id).project
        _require_seen(caller, owners)
    if spec.start_from:
        owners[f"study {spec.start_from}"] = queries.get_study(database, spec.start_from).project
        _require_seen(caller, owners)
    return caller.project_to_add_to(spec.project or next(iter(owners.values()), None))


def _require_seen(caller: Token, owners: dict[str, str]) -> None:
    for what, project in owners.items():
        if project not in caller.projects:
            raise NotFoundError(f"there is no {what}")
