"""The REST API's models of jobs, which the client also returns. Times are seconds since 1970."""

from typing import Any

from pydantic import Field

from phantomfit_studies.rest_models import Model
from phantomfit_studies.states import JobState


class JobProgress(Model):
    """The current stage of a job, and how many of that stage's steps are done."""

    text: str = Field(description="What the job is doing, or what it waits for.")
    done: int = 0
    total: int = Field(
        default=0, description="The number of steps in this stage, or 0 if they are not counted."
    )


class JobSummary(Model):
    """A job's state and progress, without its options, result or artifacts."""

    id: int
    name: str
    operation: str
    project: str
    state: JobState
    progress: JobProgress
    reason: str | None = Field(description="Why the job failed, if it did.")
    studies: list[int] = Field(description="The ids of the studies that the job started or uses.")
    parts: list[int] = Field(description="For a cohort, the ids of its patients' jobs.")
    parent_id: int | None = Field(
        description="The id of the cohort job that this job is part of, or null."
    )
    created_at: float
    ended_at: float | None
    expires_at: float = Field(
        description="When the job's upload, artifacts and result are deleted, in seconds since "
        "1970."
    )
    expired: bool = Field(
        description="Whether the job's upload, artifacts and result have been deleted."
    )

    @property
    def has_ended(self) -> bool:
        return self.state not in (JobState.QUEUED, JobState.RUNNING)


class Job(JobSummary):
    """An operation that runs on the server's workers, with its options, result and artifacts."""

    options: dict[str, Any] = Field(
        description="The operation's arguments as stored, with the names that files got on "
        "de-identification."
    )
    result: dict[str, Any] | None = Field(
        description="The job's result, as the command of the same name prints it with `--json`."
    )
    artifacts: list[str] = Field(description="The names of the files that the job produced.")


class SubmittedJob(Job):
    """A newly submitted job, with notes on how its upload was handled."""

    renamed: dict[str, str] = Field(
        default={},
        description="For a cohort, the code given to each patient, by the name of her uploaded "
        "folder. The server does not store this mapping.",
    )
    left_out: int = Field(
        default=0,
        description="The number of uploaded files that were not stored, because phantomfit does "
        "not read their format.",
    )


class JobList(Model):
    """One page of jobs, newest first."""

    items: list[JobSummary]
    more: bool = Field(
        description="Whether there is another page. To get it, set `before` to the last id on "
        "this one."
    )
