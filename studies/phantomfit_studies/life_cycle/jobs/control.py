"""Carries out a user's actions on a job: submitting, cancelling and deleting it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from phantomfit_common.errors import InputError
from phantomfit_studies.errors import ConflictError, NotFoundError, UnavailableError
from phantomfit_studies.life_cycle.control import cancel_study, delete_study
from phantomfit_studies.life_cycle.jobs.rows import end_job, job_row, locked_job, queue_run
from phantomfit_studies.states import JobState, StudyState
from phantomfit_studies.storage.cases import delete_case
from phantomfit_studies.storage.changes import LockedStudy, study_row
from phantomfit_studies.storage.database import Database, now
from phantomfit_studies.storage.job_files import UPLOAD, copy_upload, store_files
from phantomfit_studies.storage.quotas import require_within
from phantomfit_studies.storage.records import JOBS
from phantomfit_studies.storage.storable import plain_json, plain_text
from phantomfit_studies.storage.tables import MAX_ID, CaseRow, JobRow, JobStudyRow, StudyRow


@dataclass(frozen=True)
class NewJob:
    """A job to submit. Its files and options must hold no patient's name or ID.

    Attributes:
        files: Its upload, by each file's relative name.
        upload_of: An earlier job whose upload it takes instead.
        studies: The studies that it needs a copy of, by id, and whether it must wait for each.
        parts: Jobs that run first, and whose results it gathers.
    """

    operation: str
    name: str
    options: Mapping[str, Any]
    files: Mapping[str, Path] = field(default_factory=dict)
    upload_of: int | None = None
    studies: Mapping[int, bool] = field(default_factory=dict)
    parts: Sequence["NewJob"] = ()


class Idempotency(NamedTuple):
    """A submission's idempotency key in its stored form, and a digest of its request."""

    key: str
    digest: str


def study_folder(study_id: int) -> str:
    """Name the folder in which a job's run finds its copy of a study that the user named."""
    return f"studies/{study_id}"


def submit_job(
    database: Database,
    project: str,
    job: NewJob,
    priority: int = 0,
    idempotency: Idempotency | None = None,
) -> int:
    """Store a job with its files, queue it, and return its id.

    Storing the files takes many transactions. Until the last one, the job's study is paused, which
    hides the job. With `idempotency`, `find_submitted` will find it again.
    """
    jobs = [job, *job.parts]
    with database.write() as session:
        first = _add(session, project, job, priority, None)
        ids = [first, *(_add(session, project, it, priority, first) for it in job.parts)]
        require_within(session, project, "trials")
    with _deleted_on_error(database, first):
        for job_id, own in zip(ids, jobs, strict=True):
            store_files(database, job_id, UPLOAD, own.files)
        with database.write() as session:
            for job_id, own in zip(ids, jobs, strict=True):
                row = job_row(session, job_id)
                runs = LockedStudy(session, study_row(session, row.study_id, lock=True))
                if idempotency and job_id == first:
                    runs.study.idempotency_key, runs.study.request_digest = idempotency
                if own.studies or own.parts:
                    runs.set_state(StudyState.COMPLETED)  # The coordinator queues its first run.
                else:
                    queue_run(runs, row)
    return first


def find_submitted(database: Database, idempotency: Idempotency) -> int | None:
    """Give the id of the job that was submitted with this idempotency key, if there is one.

    Raises `ConflictError` if that job came from a different request.
    """
    query = select(JobRow.id, StudyRow.request_digest).join(StudyRow)
    with database.read() as session:
        found = session.execute(query.filter_by(idempotency_key=idempotency.key)).first()
    if found and found.request_digest != idempotency.digest:
        raise ConflictError(
            f"this idempotency key was used for a different request, which made job {found.id}"
        )
    return found.id if found else None


def cancel_job(database: Database, job_id: int) -> None:
    """End a job, with its parts and the studies that it has started. Repeating it does no harm."""
    if (outcome := stop_job(database, job_id, JobState.CANCELLED)) is not JobState.CANCELLED:
        raise ConflictError(f"job {job_id} has {outcome}, so it cannot be cancelled")


def stop_job(
    database: Database, job_id: int, outcome: JobState, reason: str | None = None
) -> JobState:
    """End a job and all work for it, unless it has already ended. Return its final state."""
    with locked_job(database, job_id) as (runs, job):
        if job.outcome is None:
            end_job(runs, job, outcome, reason)
        ended = job.outcome or outcome
        parts, studies = _parts(runs.session, job_id), _started(runs.session, job_id)
    if ended is not JobState.COMPLETED:
        for part in parts:
            with suppress(NotFoundError):
                stop_job(database, part, JobState.CANCELLED)
        for study_id in studies:
            with suppress(NotFoundError, ConflictError):
                cancel_study(database, study_id)
    return ended


def delete_job(database: Database, job_id: int) -> None:
    """Delete a job with its files, its parts, the studies that it started, and their new cases."""
    with database.erasing_at_end():
        _delete_job(database, job_id)


def _delete_job(database: Database, job_id: int) -> None:
    stop_job(database, job_id, JobState.CANCELLED)
    with database.read() as session:
        job = job_row(session, job_id)
        parts, studies = _parts(session, job_id), _started(session, job_id)
        theirs = select(StudyRow.case_id).where(StudyRow.id.in_(studies))
        new = select(CaseRow.id).where(CaseRow.id.in_(theirs), CaseRow.created_at >= job.created_at)
        cases = session.scalars(new).all()
    for remove, ids in ((delete_job, parts), (delete_study, studies), (delete_case, cases)):
        for own in ids:
            with suppress(NotFoundError, ConflictError):  # Another study may use a case by now.
                remove(database, own)
    with locked_job(database, job_id) as (runs, job):
        runs.session.execute(delete(StudyRow).where(StudyRow.id == job.study_id))


def _add(session: Session, project: str, job: NewJob, priority: int, parent_id: int | None) -> int:
    """Add the rows of a job and of its hidden, still paused study. Return the job's id."""
    time = now(session)
    runs = StudyRow(
        name=job.operation,
        request_digest="",
        project=project,
        variables=[],
        objectives=[],
        engine=JOBS,
        algorithm="",
        options={},
        seed=0,
        budget=1,
        batch_size=1,
        overlap=False,
        priority=priority,
        state=StudyState.PAUSED,
        revision=1,
        created_at=time,
    )
    session.add(runs)
    session.flush()
    row = JobRow(
        study_id=runs.id,
        parent_id=parent_id,
        project=project,
        name=plain_text(job.name),
        operation=job.operation,
        options=plain_json(job.options),
        created_at=time,
        uploaded_at=time,
    )
    session.add(row)
    session.flush()
    if job.upload_of is not None:
        _take_upload(session, row, job.upload_of)
    for study_id, waits in job.studies.items():
        study = session.get(StudyRow, study_id) if 0 < study_id <= MAX_ID else None
        if study is None or study.project != project or study.engine == JOBS:
            raise NotFoundError(f"project {project} has no study {study_id}")
        if study.case_id is None:
            raise InputError(f"study {study_id} is not the fit of a case")
        link = {"folder": study_folder(study_id), "study_id": study_id, "engine": study.engine}
        session.add(JobStudyRow(job_id=row.id, started=False, waits=waits, **link))
    return row.id


def _take_upload(session: Session, row: JobRow, earlier_id: int) -> None:
    """Give the job a copy of the upload of an earlier job in the same project."""
    earlier = session.get(JobRow, earlier_id) if 0 < earlier_id <= MAX_ID else None
    if earlier is None or earlier.project != row.project:
        raise NotFoundError(f"project {row.project} has no job {earlier_id}")
    if earlier.expired_at is not None:
        raise ConflictError(f"the files of job {earlier_id} have been deleted: upload them again")
    row.uploaded_at = earlier.uploaded_at  # Using files again does not keep them for longer.
    copy_upload(session, earlier_id, row.id)


@contextmanager
def _deleted_on_error(database: Database, job_id: int) -> Iterator[None]:
    try:
        yield
    except Exception:
        with suppress(UnavailableError):  # The coordinator then deletes it later.
            delete_job(database, job_id)
        raise


def _parts(session: Session, job_id: int) -> Sequence[int]:
    """Return the ids of the job's parts."""
    return session.scalars(select(JobRow.id).filter_by(parent_id=job_id)).all()


def _started(session: Session, job_id: int) -> Sequence[int]:
    """Return the ids of the studies that the job has started."""
    query = select(JobStudyRow.study_id).filter_by(job_id=job_id, started=True)
    return session.scalars(query).all()
