"""The REST API's models of jobs, which the client also returns. Times are seconds since 1970."""

from typing import Any

from pydantic import Field

from phantomfit_studies.rest_models import Model
from phantomfit_studies.states import JobState


class JobProgress(Model):
    """The current stage of a job, and how many of that stage's steps are done."""

    text: str = Field(description="What the job is doing, or what it waits for.")
    done: int = 0
    total: int = Field(default=0, description="The steps in this stage. 0 if they are not counted.")


class JobSummary(Model):
    """A job's state and progress, without its options, result or artifacts."""

    id: int
    name: str
    operation: str
    project: str
    state: JobState
    progress: JobProgress
    reason: str | None = Field(description="Why it failed.")
    studies: list[int] = Field(description="The studies that it has started, or that it uses.")
    parts: list[int] = Field(description="The jobs of a cohort's patients.")
    parent_id: int | None = Field(description="The cohort that it is a part of.")
    created_at: float
    ended_at: float | None
    expires_at: float = Field(description="When its upload, artifacts and result are deleted.")
    expired: bool = Field(description="They have been deleted.")

    @property
    def has_ended(self) -> bool:
        return self.state not in (JobState.QUEUED, JobState.RUNNING)


class Job(JobSummary):
    """An operation that runs on the server's workers, with its options, result and artifacts."""

    options: dict[str, Any] = Field(description="As they are stored, with files renamed.")
    result: dict[str, Any] | None = Field(description="What the command prints under `--json`.")
    artifacts: list[str] = Field(description="The names of the files that it has left.")


class SubmittedJob(Job):
    """A newly submitted job, with notes on how its upload was handled."""

    renamed: dict[str, str] = Field(
        default={},
        description="For a cohort, the code of each patient's folder. This is not stored.",
    )
    left_out: int = Field(default=0, description="Files of a kind that phantomfit does not read.")


class JobList(Model):
    """One page of jobs, newest first."""

    items: list[JobSummary]
    more: bool = Field(description="Ask again with `before` set to the last id.")
