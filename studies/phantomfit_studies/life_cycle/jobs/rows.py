"""The basic changes to a job's rows, from which its life cycle is built. Private to this package.

Each change is made under the lock of the hidden study whose trials are the job's runs.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from phantomfit_studies.errors import NotFoundError
from phantomfit_studies.states import PENDING, JobState, StudyState, TrialState
from phantomfit_studies.storage.changes import LockedStudy
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.job_files import UPLOAD
from phantomfit_studies.storage.storable import plain_text
from phantomfit_studies.storage.tables import MAX_ID, JobFileRow, JobRow, StudyRow, TrialRow

RUN = "run"
"""The origin of a trial that is a job's run."""


def job_row(session: Session, job_id: int) -> JobRow:
    """Return the job's row, or raise `NotFoundError`."""
    if (row := session.get(JobRow, job_id) if 0 < job_id <= MAX_ID else None) is None:
        raise NotFoundError(f"there is no job {job_id}")
    return row


@contextmanager
def locked_job(database: Database, job_id: int) -> Iterator[tuple[LockedStudy, JobRow]]:
    """Open a transaction in which nobody else changes this job or its runs."""
    own = select(JobRow.study_id).where(JobRow.id == (job_id if 0 < job_id <= MAX_ID else 0))
    with database.write() as session:
        query = select(StudyRow).where(StudyRow.id == own.scalar_subquery())
        if (study := session.scalar(query.with_for_update())) is None:
            raise NotFoundError(f"there is no job {job_id}")
        yield LockedStudy(session, study), job_row(session, job_id)


def queue_run(runs: LockedStudy, job: JobRow, copies: str | None = None) -> None:
    """Queue the job's next run.

    `copies` names the storage area with copies of the studies and results that the job waited for.
    """
    runs.study.budget = job.runs_taken + 1
    runs.set_state(StudyState.RUNNING)
    runs.add({RUN: float(job.runs_taken)}, RUN, tag={"copies": copies})
    job.progress = None


def end_job(runs: LockedStudy, job: JobRow, outcome: JobState, reason: str | None = None) -> None:
    """Give the job its last state, and stop its run if one is under way."""
    for run in runs.trials(TrialRow.state.in_(PENDING)):
        runs.move(run, TrialState.CANCELLED)
    runs.set_state(StudyState.COMPLETED)
    job.outcome, job.reason, job.ended_at = outcome, reason and plain_text(reason), runs.now
    drop_unused_areas(runs.session, job)


def drop_unused_areas(session: Session, job: JobRow) -> None:
    """Delete the job's stored files, except for the upload and the files of its latest run."""
    kept = [UPLOAD, job.area] if job.area else [UPLOAD]
    session.execute(delete(JobFileRow).filter_by(job_id=job.id).where(JobFileRow.area.not_in(kept)))
