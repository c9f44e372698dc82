"""Keeps the register of workers, and judges their health."""

import os
import socket
from collections.abc import Collection, Mapping
from typing import NamedTuple

from sqlalchemy import delete, func, select, update
from sqlalchemy.orm import Session

from phantomfit_studies.life_cycle.faults import ALIVE, Exclusions
from phantomfit_studies.life_cycle.leases import renew_all
from phantomfit_studies.life_cycle.shares import at_quota, contenders
from phantomfit_studies.states import TrialState, WorkerState
from phantomfit_studies.storage.database import CLOCK, Database, now
from phantomfit_studies.storage.records import JOB_ENGINES, JOBS, WorkerStatus
from phantomfit_studies.storage.tables import FaultRow, StudyRow, TrialRow, WorkerRow
from phantomfit_studies.versions import release

FORGET_AFTER_SECONDS = 7 * 86400
DISK_FULL = "the database's disk is full"
"""The `trouble` that a worker reports when the database has no room for its results."""


class HeartbeatReply(NamedTuple):
    """What a worker learns from its heartbeat.

    `lost` holds the ids of the trials whose leases are over. `set_aside` says, by engine, why the
    worker is given no trials.
    """

    lost: set[int]
    set_aside: dict[str, str]


def register_worker(
    database: Database,
    name: str,
    *,
    kind: str,
    engines: Collection[str],
    slots: int,
    lease_seconds: float,
) -> None:
    """Enter this process in the register of workers.

    It must then call `heartbeat` at intervals shorter than `lease_seconds`.
    """
    with database.write() as session:
        time = now(session)
        long_gone = WorkerRow.last_seen_at < time - FORGET_AFTER_SECONDS
        session.execute(delete(WorkerRow).where(long_gone | (WorkerRow.name == name)))
        session.execute(delete(FaultRow).where(FaultRow.at < time - FORGET_AFTER_SECONDS))
        session.add(
            WorkerRow(
                name=name,
                kind=kind,
                host=socket.gethostname(),
                pid=os.getpid(),
                engines=sorted(engines),
                slots=slots,
                lease_seconds=lease_seconds,
                started_at=time,
                last_seen_at=time,
                release=release(),
            )
        )


def heartbeat(
    database: Database,
    name: str,
    tokens: Mapping[int, str] | None = None,
    *,
    stopped: bool = False,
    trouble: str | None = None,
) -> HeartbeatReply | None:
    """Record that the worker is alive, and renew its leases in the same transaction.

    `tokens` holds the leases' tokens by trial id. Return None if the worker is not in the register,
    as after a backup has been restored.
    """
    with database.write() as session:
        lost = renew_all(session, tokens or {})
        row = session.scalar(
            update(WorkerRow)
            .where(WorkerRow.name == name)
            .values(last_seen_at=CLOCK, stopped_at=CLOCK if stopped else None, trouble=trouble)
            .returning(WorkerRow)
            .execution_options(synchronize_session=False)
        )
        return HeartbeatReply(lost, Exclusions(session).of(row)) if row else None


def worker_problems(database: Database) -> set[str | None]:
    """Return the reasons that living workers give for being unable to store their results."""
    with database.read() as session:
        query = select(WorkerRow.trouble).where(ALIVE, WorkerRow.trouble.is_not(None))
        return set(session.scalars(query))


def list_workers(database: Database, *, alive_only: bool = False) -> list[WorkerStatus]:
    """List the workers seen in the last week, newest first, with their states.

    A worker is judged by its claims, not its heartbeat: it is stalled if for a whole lease it has
    had a free slot and taken nothing, while a trial that it could run was waiting.
    """
    query = select(WorkerRow, ALIVE).order_by(WorkerRow.started_at.desc())
    with database.read() as session:
        time = now(session)
        rows = session.execute(query.where(ALIVE) if alive_only else query).all()
        held = session.execute(
            select(TrialRow.worker, func.count())
            .where(TrialRow.state == TrialState.RUNNING)
            .group_by(TrialRow.worker)
        )
        running = dict(held.all())
        waiting, exclusions = _waiting_since(session), Exclusions(session)

    def state(row: WorkerRow, alive: bool) -> WorkerState:
        if not alive:
            return WorkerState.STOPPED if row.stopped_at else WorkerState.LOST
        engines = set(row.engines) - exclusions.of(row).keys()
        active_at = max(row.started_at, row.last_claim_at or 0, row.last_result_at or 0)
        ignored = any(
            max(active_at, queued_at) < time - row.lease_seconds
            for engine, queued_at in waiting
            if engine in engines
        )
        has_none = not engines.difference(JOB_ENGINES)
        if has_none or (ignored and running.get(row.name, 0) < row.slots):
            return WorkerState.STALLED
        return WorkerState.BUSY if row.name in running else WorkerState.IDLE

    return [
        WorkerStatus(
            name=row.name,
            kind=row.kind,
            host=row.host,
            pid=row.pid,
            engines=[it for it in row.engines if it not in JOB_ENGINES],
            slots=row.slots,
            started_at=row.started_at,
            last_seen_at=row.last_seen_at,
            last_claim_at=row.last_claim_at,
            running=running.get(row.name, 0),
            state=state(row, alive),
            release=row.release,
            set_aside={key: it for key, it in causes.items() if key not in JOB_ENGINES},
            trouble=row.trouble if alive else None,
            jobs_set_aside=_why_no_jobs(row, causes),
        )
        for row, alive in rows
        for causes in [exclusions.of(row) if alive else {}]
    ]


def _why_no_jobs(worker: WorkerRow, causes: Mapping[str, str]) -> str | None:
    """Say why the worker is given no jobs, or return None if it takes them."""
    if JOBS not in worker.engines:
        return "it serves a single fit, or runs a release from before there were jobs"
    return next((causes[it] for it in JOB_ENGINES if it in causes), None)


def _waiting_since(session: Session) -> list[tuple[str, float]]:
    """List the engine and `queued_at` of each study's next trial, if any worker may take it."""
    studies = contenders(session)
    full = at_quota(studies)
    if not (ids := [it.id for it in studies if it.waiting and it.project not in full]):
        return []
    queued = select(TrialRow.id).where(
        TrialRow.state == TrialState.QUEUED, TrialRow.study_id == StudyRow.id
    )
    first = select(queued.order_by(TrialRow.id).limit(1).correlate(StudyRow).scalar_subquery())
    query = select(StudyRow.engine, TrialRow.queued_at).join(TrialRow)
    heads = session.scalars(first.select_from(StudyRow).where(StudyRow.id.in_(ids))).all()
    rows = session.execute(query.where(TrialRow.id.in_(heads), TrialRow.failures.is_(None)))
    return [(engine, queued_at) for engine, queued_at in rows]
