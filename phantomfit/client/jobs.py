"""The client's methods for jobs."""

import json
import secrets
import tempfile
import time
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote

from phantomfit.client.connection import ApiError, Connection
from phantomfit.client.validating import PathLike
from phantomfit_common.errors import InputError
from phantomfit_common.output_folders import updating
from phantomfit_studies.rest_jobs import Job, JobList, JobSummary, SubmittedJob

POLL_SECONDS = 0.5


class JobRoutes(Connection):
    """Provides the methods of `Client` that submit, follow and fetch jobs."""

    def submit_job(
        self,
        operation: str,
        files: PathLike | Mapping[str, PathLike] | None = None,
        options: Mapping[str, Any] | None = None,
        *,
        name: str | None = None,
        upload_of: int | None = None,
        project: str | None = None,
        priority: int = 0,
    ) -> SubmittedJob:
        """Queue an operation for the server's workers.

        Args:
            operation: The operation's name, such as `course`, `pair`, `compare`, `dose` or `plan`.
            files: What to upload: a zip, a folder or a single file. It may also be a mapping of
                files and folders, by the names that they are to have in the upload.
            options: The operation's arguments. Files are named by their paths in the upload, and
                fits by `study`.
            name: A label for the job. Do not use the patient's name.
            upload_of: The id of an earlier job, whose upload is used in place of `files`.
            project: The job's project, which is needed if the token has several.
            priority: Within a project, jobs of higher priority get free slots first.

        Returns:
            The queued job. Give its `id` to `wait_for_job`.

        Example:
            `client.submit_job("course", "export.zip", {"external": "45/25"})`
        """
        form = {"operation": operation, "options": json.dumps(dict(options or {}))}
        more = {"name": name, "upload_of": upload_of, "project": project, "priority": priority}
        form |= {key: str(it) for key, it in more.items() if it is not None}
        with ExitStack() as stack:
            parts: dict[str, Any] = {key: (None, it) for key, it in form.items()}
            if files is not None:
                parts["file"] = _upload(stack, files)
            # With the key, a request that is repeated after an outage makes no second job.
            headers = {"Idempotency-Key": secrets.token_hex(16)}
            return self._call(SubmittedJob, "POST", "/jobs", files=parts, headers=headers)

    def jobs(self, *, parent: int | None = None) -> list[JobSummary]:
        """List the jobs, newest first. With a cohort's id as `parent`, list its patients' jobs."""
        found: list[JobSummary] = []
        while True:
            query = {"parent": parent, "before": found[-1].id if found else None, "limit": 200}
            page = self._call(JobList, "GET", "/jobs", params=query)
            found += page.items
            if not page.more:
                return found

    def job(self, job_id: int) -> Job:
        """Fetch a job's state and progress, and its result once it has completed."""
        return self._call(Job, "GET", f"/jobs/{job_id}")

    def watch_job(self, job_id: int) -> Iterator[Job]:
        """Yield the job's state twice a second, up to and including the one that has ended."""
        while not (job := self.job(job_id)).has_ended:
            yield job
            time.sleep(POLL_SECONDS)
        yield job

    def wait_for_job(self, job_id: int, timeout: float = float("inf")) -> Job:
        """Wait until a job has completed. Raises `ApiError` if it fails or is cancelled.

        Args:
            job_id: The job's id.
            timeout: The seconds after which `TimeoutError` is raised.

        Returns:
            The job, with its `result` and the names of its `artifacts`.
        """
        deadline = time.monotonic() + timeout
        for job in self.watch_job(job_id):
            if time.monotonic() > deadline and not job.has_ended:
                raise TimeoutError(f"job {job_id} is still {job.state}: {job.progress.text}")
        return completed(job)

    def cancel_job(self, job_id: int) -> Job:
        """End a job for good, with the studies that it has started, and return the job."""
        return self._call(Job, "POST", f"/jobs/{job_id}/cancel")

    def delete_job(self, job_id: int) -> None:
        """Remove a job with its files, the studies that it has started, and their new cases."""
        self.request("DELETE", f"/v1/jobs/{job_id}")

    def artifact(self, job_id: int, name: str) -> bytes:
        """Download one file that a completed job has left.

        Args:
            job_id: The job's id.
            name: One of the job's `artifacts`.

        Returns:
            The file's content.
        """
        return self.request("GET", f"/v1/jobs/{job_id}/artifacts/{quote(name)}").content

    def save_artifacts(self, job_id: int, folder: PathLike) -> dict[str, Path]:
        """Download all the files that a completed job has left.

        Args:
            job_id: The job's id.
            folder: The folder to write into. The files appear there together.

        Returns:
            The path of each file, by its name.
        """
        job, folder = completed(self.job(job_id)), Path(folder)
        if job.expired:
            raise ApiError(f"the project's retention rule has deleted the files of job {job_id}")
        with updating(folder) as draft:
            for name in job.artifacts:
                if not (path := (draft / name).resolve()).is_relative_to(draft.resolve()):
                    raise ApiError(f"the artifact {name!r} would lie outside the folder")
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(self.artifact(job_id, name))
        return {name: folder / name for name in job.artifacts}


def completed(job: Job) -> Job:
    """Return the job if it has completed, or else raise `ApiError` with the reason."""
    if job.state == "failed":
        raise ApiError(f"job {job.id} failed: {job.reason}")
    if job.state != "completed":
        raise ApiError(f"job {job.id} is {job.state}")
    return job


def _upload(stack: ExitStack, files: PathLike | Mapping[str, PathLike]) -> tuple[str, IO[bytes]]:
    """Open a single file, or zip several into a temporary one."""
    try:
        if not isinstance(files, Mapping) and not Path(files).is_dir():
            return Path(files).name, stack.enter_context(Path(files).open("rb"))
        packed = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with zipfile.ZipFile(
            packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False
        ) as archive:
            for name, given in (files if isinstance(files, Mapping) else {".": files}).items():
                top = Path(given)
                for path in sorted(top.rglob("*")) if top.is_dir() else [top]:
                    if not path.is_dir():
                        archive.write(path, Path(name) / path.relative_to(top))
        return "upload.zip", packed
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read: {error.strerror}") from None
