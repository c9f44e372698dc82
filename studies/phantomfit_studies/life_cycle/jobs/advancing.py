"""The coordinator's part in a job: acts on a run's result, and queues the next run.

Several coordinators may do this at once, and any may be killed midway. So each works without a
lock, and then changes the job in one transaction, unless another has done so first.
"""

import json
import secrets
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from sqlalchemy import delete, exists, select
from sqlalchemy.orm import aliased

from phantomfit_common.errors import InputError
from phantomfit_common.scratch import Scratch
from phantomfit_studies.analyses.meshes import meshes_in_use
from phantomfit_studies.errors import NotFoundError, UnavailableError
from phantomfit_studies.life_cycle.jobs.control import stop_job
from phantomfit_studies.life_cycle.jobs.rows import (
    drop_unused_areas,
    end_job,
    job_row,
    locked_job,
    queue_run,
)
from phantomfit_studies.life_cycle.jobs.runs import OUT
from phantomfit_studies.settings import DATABASE_FILE, folder_url
from phantomfit_studies.states import JobState, StudyState, TrialState
from phantomfit_studies.storage import cases
from phantomfit_studies.storage.changes import LockedStudy
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.job_files import fetch_file, files_in, store_files
from phantomfit_studies.storage.queries import get_study
from phantomfit_studies.storage.quotas import require_within
from phantomfit_studies.storage.records import TUNING
from phantomfit_studies.storage.schema import open_database
from phantomfit_studies.storage.study_copies import copy_study, values_of
from phantomfit_studies.storage.tables import JobRow, JobStudyRow, ResultRow, StudyRow, TrialRow

PARTS_FILE = "parts.json"
"""The file in which a job's run finds the name, result and reason of each of the job's parts."""
MOST_RUNS = 4

_AT_WORK = (StudyState.RUNNING, StudyState.PAUSED)
_NEEDED, _PART = aliased(StudyRow), aliased(JobRow)
_WAITS_FOR_STUDY = exists().where(
    JobStudyRow.job_id == JobRow.id,
    JobStudyRow.waits,
    JobStudyRow.study_id == _NEEDED.id,
    _NEEDED.state.in_(_AT_WORK)
    | (_NEEDED.refining > 0)
    | (_NEEDED.case_id.is_not(None) & _NEEDED.verdict.is_(None)),
)
_WAITS_FOR_PART = exists().where(_PART.parent_id == JobRow.id, _PART.outcome.is_(None))
_HAS_NEW_RESULT = StudyRow.completed + StudyRow.infeasible + StudyRow.failed > JobRow.runs_taken
_DUE = (
    select(JobRow.id, JobRow.project)
    .join(StudyRow, StudyRow.id == JobRow.study_id)
    .where(JobRow.outcome.is_(None), StudyRow.state.not_in(_AT_WORK))
    .where(_HAS_NEW_RESULT | (~_WAITS_FOR_STUDY & ~_WAITS_FOR_PART))
    .order_by(JobRow.id)
)


class _Prepared(NamedTuple):
    """A study that a run has set up in a folder, to be started on the server.

    `values` are the columns of its row in that folder's database. `case_id` is the id of its case
    on the server.
    """

    folder: str
    values: dict[str, Any]
    case_id: int | None


def jobs_due(database: Database) -> list[tuple[int, str]]:
    """List the id and the project of each job that `advance_job` can move on."""
    with database.read() as session:
        return [(job_id, project) for job_id, project in session.execute(_DUE)]


def advance_job(database: Database, job_id: int) -> bool:
    """Take the job's next step, and say whether there was one."""
    with database.read() as session:
        if session.scalar(_DUE.where(JobRow.id == job_id)) is None:
            return False
        job = job_row(session, job_id)
        run = session.scalar(
            select(TrialRow).filter_by(study_id=job.study_id, number=job.runs_taken)
        )
        details = run and session.scalar(select(ResultRow.details).filter_by(trial_id=run.id))
    try:
        if run is None:
            _queue_next_run(database, job)
        elif run.state is TrialState.COMPLETED and details:
            _take_result(database, job, run, details)
        elif run.state in (TrialState.INFEASIBLE, TrialState.FAILED):
            stop_job(database, job_id, JobState.FAILED, run.reason)
    except UnavailableError:
        raise
    except InputError as error:
        with database.read() as session:
            is_current = job_row(session, job_id).runs_taken == job.runs_taken
        if is_current:  # Otherwise another coordinator came first and removed what we read.
            stop_job(database, job_id, JobState.FAILED, str(error))
    return True


def _take_result(database: Database, job: JobRow, run: TrialRow, details: dict[str, Any]) -> None:
    """Complete the job, or start the studies that its run has asked for."""
    folders: list[str] = details.get("studies", [])
    if folders and job.runs_taken + 1 >= MOST_RUNS:
        raise InputError("its runs kept asking for other fits: the workers do not agree on them")
    prepared = [_prepared_study(database, job, details["area"], it) for it in folders]
    with locked_job(database, job.id) as (runs, current):
        if current.outcome or current.runs_taken != job.runs_taken:
            return
        current.runs_taken += 1
        current.area = details["area"]
        runs.session.execute(delete(ResultRow).filter_by(trial_id=run.id))
        for study in prepared:
            _start_study(runs, current, study)
        if prepared:
            require_within(runs.session, job.project, "trials")
            drop_unused_areas(runs.session, current)
        else:
            current.result, current.artifacts = details["result"], details["artifacts"]
            end_job(runs, current, JobState.COMPLETED)


def _prepared_study(database: Database, job: JobRow, area: str, folder: str) -> _Prepared:
    """Read a study from the folder that a run has left, and store its case in the project."""
    with Scratch() as scratch:
        name = (Path(folder) / DATABASE_FILE).as_posix()
        fetch_file(database, job.id, area, name, scratch / DATABASE_FILE)
        with closing(open_database(folder_url(scratch))) as own:
            with own.read() as session:
                values = values_of(session.scalars(select(StudyRow)).one())
            if (case_id := values["case_id"]) is None:
                return _Prepared(folder, values, None)
            stored, case = cases.get_case(own, case_id), cases.load_case(own, case_id)
            phantom = cases.load_phantom(own, case_id)
    with cases.in_project(job.project):
        return _Prepared(folder, values, cases.add_case(database, case, stored.name, phantom).id)


def _start_study(runs: LockedStudy, job: JobRow, prepared: _Prepared) -> None:
    """Create the prepared study on the server, and make the job wait for it."""
    values, session = prepared.values, runs.session
    if any(values[state] for state in TrialState):
        raise InputError(
            f"study {values['id']} has trials or a refinement that failed: its page says why"
        )
    own = {
        "id": None,
        "name": f"{job.name}: {values['name']}"[:200],
        "project": job.project,
        "case_id": prepared.case_id,
        "engine": values["engine"] if prepared.case_id else TUNING,
        "priority": runs.study.priority,
        "created_at": runs.now,
    }
    session.add(study := StudyRow(**values | own))
    session.flush()
    link = {"folder": prepared.folder, "study_id": study.id, "engine": values["engine"]}
    session.merge(JobStudyRow(job_id=job.id, started=True, waits=True, **link))


def _queue_next_run(database: Database, job: JobRow) -> None:
    """Store copies of the studies and parts' results that the job needs, and queue its next run."""
    area = f"copies-{secrets.token_hex(8)}"
    with database.read() as session:
        links = session.scalars(select(JobStudyRow).filter_by(job_id=job.id)).all()
        query = select(JobRow.name, JobRow.result, JobRow.reason).filter_by(parent_id=job.id)
        parts = [dict(row) for row in session.execute(query.order_by(JobRow.id)).mappings()]
    with Scratch() as scratch:
        for link in links:
            folder = (scratch / OUT if link.started else scratch) / link.folder
            _copy_study(database, link, folder, job.options.get("trial"))
        if parts:
            (scratch / PARTS_FILE).write_text(json.dumps(parts), encoding="utf-8")
        store_files(database, job.id, area, files_in(scratch))
    with locked_job(database, job.id) as (runs, current):
        is_first = not runs.trials(TrialRow.number >= job.runs_taken)
        if is_first and current.outcome is None:
            queue_run(runs, current, area)


def _copy_study(database: Database, link: JobStudyRow, folder: Path, trial: int | None) -> None:
    """Copy a study that the job needs into `folder`, with the meshes in use and that of `trial`."""
    try:
        study = get_study(database, link.study_id)
    except NotFoundError:
        raise InputError(f"study {link.study_id}, which it needs, has been deleted") from None
    if link.started and study.state is not StudyState.COMPLETED:
        raise InputError(f"study {study.id} was {study.state}: {study.reason or 'by request'}")
    meshes = meshes_in_use(database, study) | ({trial} if trial is not None else set())
    copy_study(database, study.id, folder, link.engine, meshes)
