"""Turns a job's form into a stored job. Nothing is stored until the patient's name is removed."""

import hashlib
import json
import shutil
from pathlib import Path
from typing import Any, NamedTuple

from fastapi import UploadFile
from pydantic import BaseModel, Field

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_api.gate.limits import Limits
from phantomfit_api.tasks.uploads import unpack, zip_limits
from phantomfit_common.arguments import spelling_arguments
from phantomfit_common.errors import InputError
from phantomfit_studies.errors import NotFoundError
from phantomfit_studies.life_cycle.control import stored_key
from phantomfit_studies.life_cycle.jobs.control import Idempotency, find_submitted, submit_job
from phantomfit_studies.life_cycle.jobs.queries import get_job
from phantomfit_studies.rest_jobs import SubmittedJob
from phantomfit_studies.search_space.spec import Priority
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.job_files import UPLOAD, stored_sizes

_MOST_OPTIONS_BYTES = 2**18


class JobForm(BaseModel, extra="forbid"):
    """The operation to run as a job, with its options and its files."""

    operation: str = Field(
        max_length=40,
        description="The operation to run: draft, course, cohort, fit, pair, compare, dose, "
        "accumulate, plan or tune.",
    )
    options: str = Field(
        default="{}",
        max_length=_MOST_OPTIONS_BYTES,
        description="A JSON object of the operation's arguments. Refer to a file by its path in "
        "the upload, and to a fit by its study's id in `study`.",
    )
    file: UploadFile | None = Field(
        default=None, description="The job's input: a zip, or a single file."
    )
    upload_of: int | None = Field(
        default=None,
        description="The id of an earlier job whose upload to reuse instead of `file`.",
    )
    name: str | None = Field(
        default=None,
        max_length=100,
        description="A label for the job. Do not use the patient's name.",
    )
    project: str | None = Field(
        default=None,
        max_length=64,
        description="The project to run the job in. By default, that of the job or study that it "
        "builds on, or the only one that the token may add to, or else `default`.",
    )
    priority: Priority = Field(
        default=0, description="Within a project, jobs with a higher priority run first."
    )

    def parsed_options(self) -> dict[str, Any]:
        """Parse `options` as a JSON object, or raise `InputError`."""

        def refuse(constant: str) -> None:
            raise ValueError(f"{constant} is no number")

        try:
            options = json.loads(self.options, parse_constant=refuse)
        except (ValueError, RecursionError) as error:
            raise InputError(f"options: not JSON: {error}") from None
        if not isinstance(options, dict):
            raise InputError('options: give a JSON object, such as {"budget": 100}')
        return options


class Submission(NamedTuple):
    """A job's form, in a shape that can be sent to another process.

    `file` is the saved upload, which is alone in a scratch folder.
    """

    form: JobForm
    options: dict[str, Any]
    project: str
    file: Path | None
    idempotency_key: str | None


def store_job(database: Database, given: Submission, scratch: Path, limits: Limits) -> SubmittedJob:
    """Check the job, remove what identifies its patients, and queue it. Raises `InputError`."""
    from phantomfit_operations.jobs.catalog import as_option, operation_called
    from phantomfit_operations.jobs.preparing import Upload, prepare_job

    form, upload = given.form, Upload({})
    operation_called(form.operation).checked(given.options)  # Reading the files takes longer.
    idempotency = _idempotency(given)
    if given.file is not None:
        upload = Upload.cleaned(_files(given.file, limits), scratch / "clean", zip_limits(limits))
    elif form.upload_of is not None:
        if get_job(database, form.upload_of).project != given.project:
            raise NotFoundError(f"there is no job {form.upload_of}")
        upload = Upload.stored(form.upload_of, stored_sizes(database, form.upload_of, UPLOAD))
    with spelling_arguments(as_option):
        job, renamed = prepare_job(form.operation, form.name, given.options, upload)
    job_id = (idempotency and find_submitted(database, idempotency)) or submit_job(
        database, given.project, job, form.priority, idempotency
    )
    return SubmittedJob(
        **vars(get_job(database, job_id)), renamed=renamed, left_out=upload.left_out
    )


def _idempotency(given: Submission) -> Idempotency | None:
    """Make the stored form of the submission's key, with a digest of its form and its upload."""
    key = stored_key(given.project, given.idempotency_key and f"job {given.idempotency_key}")
    if key is None:
        return None
    # The name is left out, since it may be the patient's.
    digest = hashlib.sha256(given.form.model_dump_json(exclude={"name"}).encode())
    if given.file is not None:
        with given.file.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return Idempotency(key, digest.hexdigest())


def _files(upload: Path, limits: Limits) -> Path:
    """Return a folder with the upload's files, unpacking the upload first if it is a zip."""
    if upload.suffix.lower() != ".zip" and InputFile(upload).head(4) != b"PK\x03\x04":
        return upload.parent
    folder = upload.parent.with_name("unpacked")
    folder.mkdir()
    unpack(upload, folder, limits)
    shutil.rmtree(upload.parent)
    return folder
