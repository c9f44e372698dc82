"""The register of workers, and their health."""

import os
import socket
from collections.abc import Collection

from sqlalchemy import delete, func, select, update

from phantomfit_studies.states import TrialState, WorkerState
from phantomfit_studies.storage.changes import CLAIMABLE
from phantomfit_studies.storage.database import CLOCK, Database, now
from phantomfit_studies.storage.frozen_rows import WorkerStatus
from phantomfit_studies.storage.tables import StudyRow, TrialRow, WorkerRow

FORGET_AFTER_SECONDS = 7 * 86400

ALIVE = WorkerRow.stopped_at.is_(None) & (WorkerRow.last_seen_at + WorkerRow.lease_seconds > CLOCK)


def register_worker(
    database: Database,
    name: str,
    *,
    kind: str,
    engines: Collection[str],
    slots: int,
    lease_seconds: float,
) -> None:
    """Enters this process, which must then call `heartbeat` more often than `lease_seconds`."""
    with database.write() as session:
        time = now(session)
        long_gone = WorkerRow.last_seen_at < time - FORGET_AFTER_SECONDS
        session.execute(delete(WorkerRow).where(long_gone | (WorkerRow.name == name)))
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
            )
        )


def heartbeat(database: Database, name: str, *, stopped: bool = False) -> bool:
    """False means that the worker is not in the register, as after a restored backup."""
    with database.write() as session:
        found = session.scalar(
            update(WorkerRow)
            .where(WorkerRow.name == name)
            .values(last_seen_at=CLOCK, stopped_at=CLOCK if stopped else None)
            .returning(WorkerRow.name)
            .execution_options(synchronize_session=False)
        )
    return found is not None


def list_workers(database: Database) -> list[WorkerStatus]:
    """Those seen in the last week, newest first.

    A worker is judged by its claims, not its heartbeat: it is stalled if for a whole lease it has
    had a free slot and taken nothing, while a trial that it could run was waiting.
    """
    with database.read() as session:
        time = now(session)
        rows = session.execute(select(WorkerRow, ALIVE).order_by(WorkerRow.started_at.desc())).all()
        held = session.execute(
            select(TrialRow.worker, func.count())
            .where(TrialRow.state == TrialState.RUNNING)
            .group_by(TrialRow.worker)
        )
        running = dict(held.all())
        waiting = session.execute(
            select(StudyRow.engine, TrialRow.failed_on, func.min(TrialRow.queued_at))
            .join(StudyRow)
            .where(CLAIMABLE)
            .group_by(StudyRow.engine, TrialRow.failed_on)
        ).all()

    def state(row: WorkerRow, alive: bool) -> WorkerState:
        if not alive:
            return WorkerState.STOPPED if row.stopped_at else WorkerState.LOST
        active_at = max(row.started_at, row.last_claim_at or 0, row.last_result_at or 0)
        ignored = any(
            max(active_at, queued_at) < time - row.lease_seconds
            for engine, failed_on, queued_at in waiting
            if engine in row.engines and failed_on != row.name
        )
        if ignored and running.get(row.name, 0) < row.slots:
            return WorkerState.STALLED
        return WorkerState.BUSY if row.name in running else WorkerState.IDLE

    return [
        WorkerStatus(
            name=row.name,
            kind=row.kind,
            host=row.host,
            pid=row.pid,
            engines=row.engines,
            slots=row.slots,
            started_at=row.started_at,
            last_seen_at=row.last_seen_at,
            last_claim_at=row.last_claim_at,
            running=running.get(row.name, 0),
            state=state(row, alive),
        )
        for row, alive in rows
    ]
