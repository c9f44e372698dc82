"""Routes that upload, list and delete cases."""

import logging
import shutil
from pathlib import Path
from typing import IO, Annotated

from fastapi import APIRouter, File, Form, Request, UploadFile
from starlette.concurrency import run_in_threadpool

from phantomfit_api.dependencies import Back, Caller, CaseId, Db
from phantomfit_api.gate.limits import Limits
from phantomfit_api.tasks.pool import TaskError
from phantomfit_api.tasks.uploads import store_upload
from phantomfit_common.errors import InputError
from phantomfit_common.scratch import Scratch
from phantomfit_studies import rest_models
from phantomfit_studies.access.tokens import Subject
from phantomfit_studies.storage import cases
from phantomfit_studies.storage.database import Database

log = logging.getLogger(__name__)
router = APIRouter(prefix="/cases", tags=["cases"])


@router.post("", status_code=201)
async def upload_case(
    request: Request,
    backend: Back,
    caller: Caller,
    file: Annotated[
        UploadFile,
        File(description="A zip of case.toml and its files, or of a planning system's export."),
    ],
    name: Annotated[
        str | None,
        Form(max_length=200, description="A label for the case. Do not use the patient's name."),
    ] = None,
    project: Annotated[
        str | None,
        Form(
            max_length=64,
            description="The project to store the case in. By default, the only one that the "
            "token may add to, or else `default`.",
        ),
    ] = None,
) -> rest_models.UploadedCase:
    """Upload a case. It is read and meshed, which takes seconds, and only its geometry is stored.

    If the project already has the same geometry, that case is returned.
    """
    project = request.state.project = caller.project_to_add_to(project)
    scratch = Scratch()
    try:
        archive = await run_in_threadpool(_save, file.file, scratch.folder / "upload.zip")
        case = await backend.uploads.run(_store, project, archive, name, backend.limits)
    except TaskError as error:
        log.warning("an upload could not be read: %s", error)
        raise InputError(
            "the case could not be read: a file is damaged, or too large for this server"
        ) from None
    finally:
        await run_in_threadpool(scratch.remove)
    request.state.made = project, Subject("case", case.id)
    return case


@router.get("")
def list_cases(database: Db, caller: Caller) -> rest_models.CaseList:
    """List the cases in the token's projects, newest first."""
    found = cases.list_cases(database, caller.projects)
    return rest_models.CaseList.model_validate({"items": found})


@router.get("/{case_id}")
def get_case(database: Db, case_id: CaseId) -> rest_models.Case:
    """Get a case, with its Dice scores before any deformation."""
    return rest_models.Case.model_validate(cases.get_case(database, case_id))


@router.delete("/{case_id}", status_code=204)
def delete_case(database: Db, case_id: CaseId) -> None:
    """Delete a case. This is refused while a study uses it."""
    cases.delete_case(database, case_id)


def _store(
    database: Database, project: str, archive: Path, name: str | None, limits: Limits
) -> rest_models.UploadedCase:
    with cases.in_project(project):
        return store_upload(database, archive, name, limits)


def _save(upload: IO[bytes], path: Path) -> Path:
    with path.open("wb") as stream:
        shutil.copyfileobj(upload, stream)
    return path
