"""Reads and writes what a worker needs for the job whose run it has leased."""

from typing import Any, NamedTuple

from sqlalchemy import select, update

from phantomfit_studies.errors import NotFoundError
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.job_files import stored_parts
from phantomfit_studies.storage.records import TUNING_FILE, Lease
from phantomfit_studies.storage.storable import plain_json
from phantomfit_studies.storage.tables import JobRow, JobStudyRow

OUT = "out"
"""The subfolder that a run writes to. Its files are kept, for the next run or as artifacts."""


class Run(NamedTuple):
    """One attempt at a job's run.

    Attributes:
        earlier: The area with what the previous run left, if there was one.
        copies: The area with copies of what the job has waited for, if it has waited.
        area: Where this attempt stores its files. No other attempt uses it.
    """

    job_id: int
    operation: str
    options: dict[str, Any]
    earlier: str | None
    copies: str | None
    area: str


def run_of(database: Database, lease: Lease) -> Run:
    """Read the details of the run that the lease is for, or raise `NotFoundError`."""
    query = select(JobRow.id, JobRow.operation, JobRow.options, JobRow.area)
    with database.read() as session:
        if (row := session.execute(query.filter_by(study_id=lease.study.id)).first()) is None:
            raise NotFoundError("the job has been deleted, or its lease is over")
    trial = lease.trial
    copies, area = (trial.tag or {}).get("copies"), f"run-{trial.number}-{trial.attempts}"
    return Run(row.id, row.operation, row.options, row.area, copies, area)


def note_progress(database: Database, job_id: int, progress: dict[str, Any]) -> None:
    """Store the latest progress of a job's run, for users to poll."""
    with database.write() as session:
        noted = update(JobRow).filter_by(id=job_id).values(progress=plain_json(progress))
        session.execute(noted.execution_options(synchronize_session=False))


def tuning_of(database: Database, study_id: int) -> bytes:
    """Read the implant of a tuning from the files of the job that has started it."""
    query = select(JobRow.id, JobRow.area).join(JobStudyRow)
    query = query.where(JobStudyRow.study_id == study_id, JobStudyRow.started)
    with database.read() as session:
        row = session.execute(query).first()
    if row is None or row.area is None:
        raise NotFoundError("the files of the job that started this tuning have been deleted")
    return b"".join(stored_parts(database, row.id, row.area, TUNING_FILE))
