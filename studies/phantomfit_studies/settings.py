"""Reads the `PHANTOMFIT_*` environment variables for storage, the queue, leases and limits."""

from pathlib import Path

from pydantic import Field, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from phantomfit_common.errors import InputError

DATABASE_FILE = "phantomfit.db"
MAX_LEASE_SECONDS = 7 * 86400


class Settings(BaseSettings):
    """The settings of servers and workers. Each field comes from `PHANTOMFIT_` plus its name."""

    model_config = SettingsConfigDict(env_prefix="PHANTOMFIT_", env_ignore_empty=True, frozen=True)

    database_url: str | None = Field(default=None, repr=False)
    broker_url: str | None = Field(default=None, repr=False)
    data_dir: Path = Path("phantomfit-data")
    """The folder that holds the embedded database when there is no `database_url`."""
    lease_seconds: float = Field(default=60, ge=1, le=MAX_LEASE_SECONDS)
    trial_seconds: float = Field(default=3 * 3600, gt=0, le=MAX_LEASE_SECONDS)
    """A worker ends a simulation, or a run of a job, that takes longer."""
    threads: int = Field(default=8, ge=1, le=64)
    """The most threads that one simulation uses when there are spare cores."""
    proposal_seconds: float = Field(default=1800, gt=0, le=MAX_LEASE_SECONDS)
    proposal_mb: int = Field(default=8192, ge=512, le=2**30)
    """A server halts a study whose batch needs more than `proposal_seconds` or this memory."""
    job_mb: int = Field(default=8192, ge=512, le=2**30)
    """A worker ends a job that needs more memory."""
    spool_dir: Path | None = None
    """Where a worker keeps the results that the database cannot take yet."""

    @property
    def url(self) -> str:
        """The database's URL: `database_url`, or else that of the SQLite file in `data_dir`."""
        return self.database_url or folder_url(self.data_dir)


def folder_url(folder: Path) -> str:
    """Return the URL of the embedded database in a data folder, or in an output folder of `fit`."""
    return f"sqlite:///{folder.absolute() / DATABASE_FILE}"


def read_settings() -> Settings:
    """Read the settings from the environment. A bad value raises `InputError`."""
    try:
        return Settings()
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"PHANTOMFIT_{str(first['loc'][0]).upper()}: {first['msg']}") from None
