"""Deletes the voxels and doses of jobs when their project's retention rule says so."""

from sqlalchemy import delete, exists, select

from phantomfit_studies.life_cycle.jobs.control import delete_job, stop_job
from phantomfit_studies.life_cycle.jobs.rows import locked_job
from phantomfit_studies.states import JobState, StudyState
from phantomfit_studies.storage.database import CLOCK, Database
from phantomfit_studies.storage.tables import (
    JobFileRow,
    JobRow,
    ProjectRow,
    ResultRow,
    StudyRow,
    TrialRow,
)

DAY_SECONDS = 86400
EXPIRES_AT = JobRow.uploaded_at + ProjectRow.keep_days * DAY_SECONDS
"""When a job's files are due to be deleted. A change to the rule also applies to existing jobs."""
ABANDONED_SECONDS = 6 * 3600
"""A submission that has not stored all its files after this time is taken to be abandoned."""

_IS_ABANDONED = (StudyRow.state == StudyState.PAUSED) & (
    JobRow.created_at < CLOCK - ABANDONED_SECONDS
)
# A worker that has not yet noticed the end of its lease may store a file afterwards.
_HAS_DATA = JobRow.expired_at.is_(None) | exists().where(JobFileRow.job_id == JobRow.id)
_DUE = (
    select(JobRow.id, _IS_ABANDONED)
    .join(ProjectRow, ProjectRow.name == JobRow.project)
    .join(StudyRow, StudyRow.id == JobRow.study_id)
    .where(((EXPIRES_AT <= CLOCK) & _HAS_DATA) | _IS_ABANDONED)
)


def next_to_expire(database: Database) -> int | None:
    """Give the id of a job whose files are due to be deleted, if there is one."""
    with database.read() as session:
        job_id: int | None = session.scalar(_DUE.limit(1))
    return job_id


def expire_job(database: Database, job_id: int) -> None:
    """Delete a job's upload, artifacts and result, if their time is up. Its record stays."""
    with database.read() as session:
        if (due := session.execute(_DUE.where(JobRow.id == job_id)).first()) is None:
            return
    if due[1]:
        delete_job(database, job_id)
        return
    reason = "the project's retention rule deleted its files before it could end"
    stop_job(database, job_id, JobState.FAILED, reason)
    with locked_job(database, job_id) as (runs, job):
        own = select(TrialRow.id).filter_by(study_id=job.study_id)
        runs.session.execute(delete(ResultRow).where(ResultRow.trial_id.in_(own)))
        runs.session.execute(delete(JobFileRow).filter_by(job_id=job_id))
        job.area = job.result = job.artifacts = job.progress = None
        job.expired_at = job.expired_at or runs.now
