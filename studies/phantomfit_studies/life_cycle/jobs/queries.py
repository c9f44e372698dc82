"""Reads jobs, and says how far each has come. Nothing here takes a lock."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

from sqlalchemy import Executable, select
from sqlalchemy.orm import Session

from phantomfit_studies.errors import ConflictError, NotFoundError
from phantomfit_studies.life_cycle.jobs.retention import EXPIRES_AT
from phantomfit_studies.life_cycle.jobs.rows import job_row
from phantomfit_studies.rest_jobs import Job, JobProgress, JobSummary
from phantomfit_studies.states import JobState, StudyState
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.tables import MAX_ID, JobRow, JobStudyRow, ProjectRow, StudyRow

_SUMMARIES = (
    select(
        *(JobRow.id, JobRow.name, JobRow.operation, JobRow.project, JobRow.parent_id),
        *(JobRow.outcome, JobRow.reason, JobRow.progress, JobRow.created_at, JobRow.ended_at),
        *(StudyRow.queued, StudyRow.running, StudyRow.served_at),
        StudyRow.reason.label("delay"),
        EXPIRES_AT.label("expires_at"),
        JobRow.expired_at.is_not(None).label("expired"),
    )
    .join(StudyRow, StudyRow.id == JobRow.study_id)
    .join(ProjectRow, ProjectRow.name == JobRow.project)
    .where(StudyRow.state != StudyState.PAUSED)
)
_WHOLE = _SUMMARIES.add_columns(JobRow.options, JobRow.result, JobRow.artifacts)
_STUDIES = (
    select(
        *(JobStudyRow.job_id, JobStudyRow.started, StudyRow.id, StudyRow.state, StudyRow.reason),
        StudyRow.budget,
        (StudyRow.completed + StudyRow.infeasible + StudyRow.failed).label("ended"),
    )
    .join(StudyRow, StudyRow.id == JobStudyRow.study_id)
    .order_by(StudyRow.id)
)
_PARTS = (
    select(JobRow.parent_id.label("job_id"), JobRow.id, JobRow.outcome, StudyRow.served_at)
    .join(StudyRow, StudyRow.id == JobRow.study_id)
    .order_by(JobRow.id)
)


def get_job(database: Database, job_id: int) -> Job:
    """Return a job with its options, result and artifacts, or raise `NotFoundError`."""
    with database.read() as session:
        found = _read(session, _WHOLE.where(JobRow.id == (job_id if 0 < job_id <= MAX_ID else 0)))
    if not found:
        raise NotFoundError(f"there is no job {job_id}")
    return Job.model_validate(found[0] | {"artifacts": found[0]["artifacts"] or []})


def list_jobs(
    database: Database,
    projects: Collection[str],
    *,
    parent_id: int | None = None,
    study_id: int | None = None,
    before: int | None = None,
    limit: int = 100,
) -> list[JobSummary]:
    """List the jobs that users submitted, the parts of one, or those of a study, newest first."""
    parent = parent_id if parent_id is None or 0 < parent_id <= MAX_ID else 0
    query = _SUMMARIES.where(JobRow.project.in_(projects))
    if study_id is None:
        query = query.where(JobRow.parent_id == parent)
    else:
        study = study_id if 0 < study_id <= MAX_ID else 0
        query = query.where(JobRow.id.in_(select(JobStudyRow.job_id).filter_by(study_id=study)))
    if before is not None and before <= MAX_ID:
        query = query.where(JobRow.id < max(before, 0))
    with database.read() as session:
        found = _read(session, query.order_by(JobRow.id.desc()).limit(limit))
    return list(map(JobSummary.model_validate, found))


def artifacts_of(database: Database, job_id: int) -> tuple[str, list[str]]:
    """Return the storage area that holds a completed job's artifacts, and their names."""
    with database.read() as session:
        job = job_row(session, job_id)
    if job.expired_at is not None:
        raise NotFoundError(f"the project's retention rule has deleted the files of job {job_id}")
    if job.outcome is not JobState.COMPLETED or job.area is None:
        raise ConflictError(f"job {job_id} has not completed, so it has no artifacts")
    return job.area, job.artifacts or []


def _read(session: Session, query: Executable) -> list[dict[str, Any]]:
    """Run a query for jobs, and add each job's state, progress, studies and parts."""
    connection = session.connection()
    rows = connection.execute(query).all()
    ids, studies, parts = [it.id for it in rows], defaultdict(list), defaultdict(list)
    for study in connection.execute(_STUDIES.where(JobStudyRow.job_id.in_(ids))):
        studies[study.job_id].append(study)
    if cohorts := [it.id for it in rows if it.operation == "cohort"]:
        for part in connection.execute(_PARTS.where(JobRow.parent_id.in_(cohorts))):
            parts[part.job_id].append(part)
    found = []
    for row in rows:
        has_started = any(it.served_at for it in (row, *parts[row.id]))
        more = {
            "state": row.outcome or (JobState.RUNNING if has_started else JobState.QUEUED),
            "progress": _progress(row, studies[row.id], parts[row.id]),
            "studies": [it.id for it in studies[row.id]],
            "parts": [it.id for it in parts[row.id]],
        }
        found.append(row._asdict() | more)
    return found


def _progress(job: Any, studies: Sequence[Any], parts: Sequence[Any]) -> JobProgress:
    """Describe what the job is doing or waiting for, from its row, its studies and its parts."""
    if job.outcome:
        steps = int(job.outcome is JobState.COMPLETED)
        return JobProgress(text=job.outcome.value.capitalize(), done=steps, total=steps)
    if job.running:
        return JobProgress(**job.progress or {"text": "Reading the files"})
    if job.queued:
        return JobProgress(text=_with_cause("Waiting for a free slot", job.delay))
    if (ended := sum(bool(it.outcome) for it in parts)) < len(parts):
        return JobProgress(text="Summing the patients' courses", done=ended, total=len(parts))
    if paused := [it for it in studies if it.state is StudyState.PAUSED]:
        return JobProgress(text=f"Waiting for study {paused[0].id}, which is paused")
    if running := [it for it in studies if it.state is StudyState.RUNNING]:
        ids = ", ".join(str(it.id) for it in running)
        text = f"Running the trials of {'studies' if len(running) > 1 else 'study'} {ids}"
        return JobProgress(
            text=_with_cause(text, next(filter(None, (it.reason for it in running)), None)),
            done=sum(it.ended for it in studies),
            total=sum(it.budget for it in studies),
        )
    return JobProgress(text="Finishing the fits" if studies else "Storing the result")


def _with_cause(text: str, cause: str | None) -> str:
    return f"{text}: {cause}" if cause else text
