"""Says in each study's `reason` why it is not moving."""

from collections.abc import Collection, Sequence
from contextlib import suppress

from phantomfit_studies.errors import NotFoundError
from phantomfit_studies.life_cycle.shares import at_quota, contenders
from phantomfit_studies.life_cycle.workers import list_workers
from phantomfit_studies.states import StudyState, WorkerState
from phantomfit_studies.storage.changes import locked
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.records import EXTERNAL, JOB_ENGINES, Study, WorkerStatus


def explain_waits(database: Database, studies: Sequence[Study], slow: Collection[int]) -> None:
    """Update each study's `reason` with whatever is holding it up.

    `slow` holds the ids of the studies whose next batch has been due for a long time.
    """
    workers = list_workers(database, alive_only=True)
    with database.read() as session:
        full = at_quota(contenders(session))
    for study in studies:
        causes = [None if study.engine == EXTERNAL else _of_workers(study, workers), study.warning]
        if study.id in slow and not study.queued:
            causes.append(f"algorithm {study.algorithm} is still working out the next batch")
        starved = study.engine != EXTERNAL and study.queued and not study.running
        if starved and study.project in full:
            causes.append(f"project {study.project} is using its whole quota of slots")
        reason = "; ".join(filter(None, causes)) or None
        if reason != study.reason and study.state in (StudyState.RUNNING, StudyState.COMPLETED):
            with suppress(NotFoundError), locked(database, study.id) as locked_study:
                if locked_study.study.state is study.state and locked_study.record().has_work:
                    locked_study.study.reason = reason
                    locked_study.touch()


def _of_workers(study: Study, workers: Sequence[WorkerStatus]) -> str | None:
    """Say why no worker is taking the study's trials, or return None if one can."""
    engine = study.engine
    if engine in JOB_ENGINES:
        if not workers:
            return "no worker is running"
        if all(worker.jobs_set_aside for worker in workers):
            return f"no worker takes jobs, since {workers[0].jobs_set_aside}"
        return None
    if not (own := [worker for worker in workers if engine in worker.engines]):
        return f"no worker with engine {engine} is running"
    if not (usable := [worker for worker in own if engine not in worker.set_aside]):
        return f"the workers with engine {engine} are set aside: {own[0].set_aside[engine]}"
    if all(worker.state is WorkerState.STALLED for worker in usable):
        return f"the workers with engine {engine} are not taking trials"
    return None
