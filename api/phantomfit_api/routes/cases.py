"""Uploading, listing and deleting cases."""

import logging
import shutil
from pathlib import Path
from typing import IO, Annotated

from fastapi import APIRouter, File, Form, UploadFile
from starlette.concurrency import run_in_threadpool

from phantomfit_api.dependencies import Back, CaseId, Db
from phantomfit_api.heavy_work.scratch import Scratch
from phantomfit_api.heavy_work.tasks import TaskError
from phantomfit_api.heavy_work.uploads import store_upload
from phantomfit_common.errors import InputError
from phantomfit_studies import rest_models
from phantomfit_studies.storage import cases

log = logging.getLogger(__name__)
router = APIRouter(prefix="/cases", tags=["cases"])


@router.post("", status_code=201)
async def upload_case(
    backend: Back,
    file: Annotated[UploadFile, File(description="A zip of case.toml and the files it names.")],
    name: Annotated[
        str | None, Form(max_length=200, description="A label. Do not use the patient's name.")
    ] = None,
) -> rest_models.UploadedCase:
    """Reads and meshes a case, which takes seconds. Only its geometry is stored.

    The same geometry again gives the case that was stored first.
    """
    scratch = Scratch()
    try:
        archive = await run_in_threadpool(_save, file.file, scratch.folder / "upload.zip")
        return await backend.uploads.run(store_upload, archive, name, backend.limits)
    except TaskError as error:
        log.warning("an upload could not be read: %s", error)
        raise InputError(
            "the case could not be read: run `phantomfit case check` on it to learn why"
        ) from None
    finally:
        await run_in_threadpool(scratch.remove)


@router.get("")
def list_cases(database: Db) -> rest_models.CaseList:
    """Newest first."""
    return rest_models.CaseList.model_validate({"items": cases.list_cases(database)})


@router.get("/{case_id}")
def get_case(database: Db, case_id: CaseId) -> rest_models.Case:
    """One case, with its Dice before any deformation."""
    return rest_models.Case.model_validate(cases.get_case(database, case_id))


@router.delete("/{case_id}", status_code=204)
def delete_case(database: Db, case_id: CaseId) -> None:
    """Refused while a study uses the case."""
    cases.delete_case(database, case_id)


def _save(upload: IO[bytes], path: Path) -> Path:
    with path.open("wb") as stream:
        shutil.copyfileobj(upload, stream)
    return path
