"""Limits how much a request may send, and how much work it may cause."""

from pydantic import Field, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from phantomfit_common.errors import InputError

MB = 2**20


class Limits(BaseSettings):
    """The server's limits on requests. Each field comes from `PHANTOMFIT_` plus its name."""

    model_config = SettingsConfigDict(env_prefix="PHANTOMFIT_", env_ignore_empty=True, frozen=True)

    max_request_mb: int = Field(
        default=2, ge=1, description="The largest request body other than an upload, in MB."
    )
    max_upload_mb: int = Field(
        default=512,
        ge=1,
        description="The largest upload of a case, a job or registrations, in MB.",
    )
    max_unpacked_mb: int = Field(
        default=2048,
        ge=1,
        description="The largest total size of an uploaded zip's unpacked files, in MB.",
    )
    max_upload_files: int = Field(
        default=5000, ge=1, description="The most entries that an uploaded zip may have."
    )
    max_task_seconds: int = Field(
        default=600,
        ge=1,
        description="The time limit for one task, such as meshing a case or making an export, in "
        "seconds.",
    )
    max_task_mb: int = Field(
        default=8192,
        ge=1024,
        description="The memory limit for one task, such as meshing a case, in MB.",
    )
    max_requests_per_second: int = Field(
        default=200,
        ge=1,
        description="The most requests per second for each token that has no rate limit of its "
        "own.",
    )


def read_limits() -> Limits:
    """Read the limits from the environment. A bad value raises `InputError`."""
    try:
        return Limits()
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"PHANTOMFIT_{str(first['loc'][0]).upper()}: {first['msg']}") from None
