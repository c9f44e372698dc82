"""Routes that list the token's projects and read their audit log."""

from typing import Annotated

from fastapi import APIRouter, Query

from phantomfit_api.dependencies import Caller, Db
from phantomfit_studies import rest_models
from phantomfit_studies.access import audit, projects
from phantomfit_studies.errors import ForbiddenError
from phantomfit_studies.states import Role

router = APIRouter(tags=["projects"])

MOST_ENTRIES = 1000


@router.get("/projects")
def list_projects(database: Db, caller: Caller) -> rest_models.ProjectList:
    """List the token's projects, with their quotas and how much of each they have used."""
    found = projects.list_projects(database, caller.projects)
    items = [{**vars(it), "role": caller.projects[it.name]} for it in found]
    return rest_models.ProjectList.model_validate({"items": items})


@router.get("/audit")
def read_audit(
    database: Db,
    caller: Caller,
    project: Annotated[
        str | None, Query(max_length=64, description="Only entries of this project.")
    ] = None,
    study: Annotated[int | None, Query(description="Only entries about this study.")] = None,
    before: Annotated[int | None, Query(description="Only entries with a lower id.")] = None,
    limit: Annotated[
        int, Query(ge=1, description=f"The page size, capped at {MOST_ENTRIES} entries.")
    ] = 100,
) -> rest_models.AuditPage:
    """List who read, exported, changed or deleted what in the projects that the token owns.

    The newest entries come first.
    """
    if project is not None:
        caller.require(project, Role.OWNER)
    if not (owned := [project] if project else caller.projects_as(Role.OWNER)):
        raise ForbiddenError("only a project's owner may read its audit log")
    limit = min(limit, MOST_ENTRIES)
    found = audit.read_audit(database, owned, study_id=study, before=before, limit=limit + 1)
    return rest_models.AuditPage.model_validate(
        {"items": found[:limit], "more": len(found) > limit}
    )
