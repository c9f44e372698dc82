"""Routes that submit and manage jobs, and read their progress, results and files."""

import io
import logging
import mimetypes
import zipfile
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import APIRouter, Form, Header, Path, Query, Request, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from phantomfit_api.dependencies import Back, Caller, Db, JobId
from phantomfit_api.tasks.jobs import JobForm, Submission, store_job
from phantomfit_api.tasks.pool import TaskError
from phantomfit_api.tasks.validations import save_upload
from phantomfit_common.errors import InputError
from phantomfit_common.scratch import Scratch
from phantomfit_studies.access.tokens import Subject, Token
from phantomfit_studies.errors import NotFoundError
from phantomfit_studies.life_cycle.jobs import control, queries
from phantomfit_studies.rest_jobs import Job, JobList, SubmittedJob
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.job_files import stored_parts
from phantomfit_studies.storage.queries import get_study

log = logging.getLogger(__name__)
router = APIRouter(prefix="/jobs", tags=["jobs"])

MOST_JOBS = 200
_FILE: dict[str, Any] = {
    "response_model": None,
    "response_class": Response,
    "responses": {200: {"content": {"*/*": {}}}},
}


@router.post("", status_code=201)
async def submit_job(
    request: Request,
    backend: Back,
    caller: Caller,
    form: Annotated[JobForm, Form(media_type="multipart/form-data")],
    idempotency_key: Annotated[
        str | None,
        Header(
            max_length=200,
            description="A key of your choice. Repeating the request with the same key does "
            "not start a second job.",
        ),
    ] = None,
) -> SubmittedJob:
    """Submit an operation as a job. Patient identifiers are removed before its files are stored."""
    options = form.parsed_options()
    if form.file is not None and form.upload_of is not None:
        raise InputError("give a file or upload_of, not both")
    named = await run_in_threadpool(_project_of, backend.database, caller, form, options)
    project = request.state.project = caller.project_to_add_to(named)
    scratch = Scratch()
    try:
        file = None
        if form.file is not None:
            file = await run_in_threadpool(save_upload, form.file, scratch.folder / "sent")
        plain = form.model_copy(update={"file": None})
        submission = Submission(plain, options, project, file, idempotency_key)
        pool = backend.uploads if file else backend.tasks
        job = await pool.run(store_job, submission, scratch.folder, backend.limits)
    except TaskError as error:
        log.warning("a job could not be stored: %s", error)
        raise InputError("the upload could not be read, and nothing of it was stored") from None
    finally:
        await run_in_threadpool(scratch.remove)
    request.state.made = project, Subject("job", job.id)
    return job


@router.get("")
def list_jobs(
    database: Db,
    caller: Caller,
    parent: Annotated[
        int | None,
        Query(description="The id of a cohort job, to list only the jobs of its patients."),
    ] = None,
    study: Annotated[
        int | None,
        Query(description="The id of a study, to list only the jobs that started or used it."),
    ] = None,
    before: Annotated[int | None, Query(description="Only jobs with a lower id.")] = None,
    limit: Annotated[
        int, Query(ge=1, description=f"The page size, capped at {MOST_JOBS} jobs.")
    ] = 50,
) -> JobList:
    """List the jobs in the token's projects, newest first."""
    limit = min(limit, MOST_JOBS)
    found = queries.list_jobs(
        database, caller.projects, parent_id=parent, study_id=study, before=before, limit=limit + 1
    )
    return JobList(items=found[:limit], more=len(found) > limit)


@router.get("/{job_id}")
def get_job(database: Db, job_id: JobId) -> Job:
    """Get a job's state and progress and, once it has completed, its result and artifacts."""
    return queries.get_job(database, job_id)


@router.post("/{job_id}/cancel")
def cancel_job(database: Db, job_id: JobId) -> Job:
    """Cancel a job for good, together with the studies that it has started."""
    control.cancel_job(database, job_id)
    return queries.get_job(database, job_id)


@router.delete("/{job_id}", status_code=204)
def delete_job(database: Db, job_id: JobId) -> None:
    """Delete a job with its files, the studies that it has started, and their new cases."""
    control.delete_job(database, job_id)


@router.get("/{job_id}/artifacts", **_FILE)
def get_artifacts(database: Db, job_id: JobId) -> Response:
    """Download all of a completed job's artifacts, as a zip of the command's output folder."""
    area, names = queries.artifacts_of(database, job_id)
    return _download(f"job-{job_id}.zip", _zipped(database, job_id, area, names))


@router.get("/{job_id}/artifacts/{name:path}", **_FILE)
def get_artifact(
    database: Db,
    job_id: JobId,
    name: Annotated[
        str, Path(description="A file name from the job's `artifacts`.", examples=["result.json"])
    ],
) -> Response:
    """Download one of a completed job's artifacts."""
    area, names = queries.artifacts_of(database, job_id)
    if name not in names:
        raise NotFoundError(f"job {job_id} has no such artifact")
    return _download(PurePosixPath(name).name, stored_parts(database, job_id, area, name))


def _project_of(
    database: Database, caller: Token, form: JobForm, options: dict[str, Any]
) -> str | None:
    """Return the project that the form names, or else that of the job or study it builds on."""
    studies = options.get("study")
    study = studies[0] if isinstance(studies, list) and studies else studies
    if form.project is None and form.upload_of is not None:
        subject, project = (
            f"job {form.upload_of}",
            queries.get_job(database, form.upload_of).project,
        )
    elif form.project is None and isinstance(study, int):
        subject, project = f"study {study}", get_study(database, study).project
    else:
        return form.project
    if project not in caller.projects:
        raise NotFoundError(f"there is no {subject}")
    return project


def _download(name: str, parts: Iterator[bytes]) -> Response:
    """Stream a file as a sandboxed attachment, so that no page runs with the dashboard's rights."""
    kind, encoding = mimetypes.guess_type(name)
    headers = {
        "Content-Disposition": f'attachment; filename="{quote(name)}"',
        "Content-Security-Policy": "sandbox",
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-store",
    }
    media_type = "application/octet-stream" if encoding or not kind else kind
    return StreamingResponse(parts, headers=headers, media_type=media_type)


class _Pipe(io.RawIOBase):
    """Collects what `zipfile` writes, until it is sent."""

    def __init__(self) -> None:
        self._written = bytearray()

    def write(self, data: Any) -> int:
        self._written += data
        return len(data)

    def take(self) -> bytes:
        taken, self._written = bytes(self._written), bytearray()
        return taken


def _zipped(database: Database, job_id: int, area: str, names: list[str]) -> Iterator[bytes]:
    """Yield a zip of the job's files in pieces, without holding it all in memory."""
    pipe = _Pipe()
    with zipfile.ZipFile(pipe, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name in names:
            with archive.open(name, "w", force_zip64=True) as entry:
                for part in stored_parts(database, job_id, area, name):
                    entry.write(part)
                    yield pipe.take()
    yield pipe.take()
