"""Tells a broken machine from a bad point: by what becomes of the trial elsewhere.

A trial that failed goes to another host, or at least to another worker. Its failure counts against
it only if that worker is known to work, or if no better one is left. Once the trial has run
elsewhere, its failures count against the places where they happened.
"""

from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import delete, select
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.orm import Session

from phantomfit_studies.life_cycle.servers import mismatch, service_release
from phantomfit_studies.storage.changes import LockedStudy
from phantomfit_studies.storage.database import CLOCK
from phantomfit_studies.storage.tables import FaultRow, TrialRow, WorkerRow

SET_ASIDE_AFTER = 3
SET_ASIDE_SECONDS = 900
"""After this a place is tried again. One more fault sets it aside anew; one result clears it."""
MOST_FAILURES = 12
"""From here on every failure counts, so that a bad point cannot tour a whole cluster."""

ALIVE = WorkerRow.stopped_at.is_(None) & (WorkerRow.last_seen_at + WorkerRow.lease_seconds > CLOCK)


class WorkerInfo(NamedTuple):
    """A worker, as to one engine. It is `proven` if its last attempt was on that, and ran."""

    name: str
    host: str | None
    proven: bool


class Exclusions:
    """Why workers are given no trials, as of one moment."""

    def __init__(self, session: Session) -> None:
        self._release = service_release(session)
        recent = FaultRow.count >= SET_ASIDE_AFTER, FaultRow.at > CLOCK - SET_ASIDE_SECONDS
        self._faults = {
            (row.place, row.engine): row for row in session.scalars(select(FaultRow).where(*recent))
        }

    def of(self, worker: WorkerRow) -> dict[str, str]:
        """By engine."""
        if cause := mismatch(worker.release, self._release):
            return dict.fromkeys(worker.engines, cause)
        return {
            engine: f"{fault.count} trials that failed on {place} then ran elsewhere "
            f"({fault.reason})"
            for engine in worker.engines
            for place in (worker.name, worker.host)
            if (fault := self._faults.get((place, engine)))
        }


class EligibleWorkers:
    """The workers that could run an engine's trials, seen from one of them."""

    def __init__(self, session: Session, worker: str | None, engine: str) -> None:
        exclusions = Exclusions(session)
        rows = session.scalars(select(WorkerRow).where(ALIVE | (WorkerRow.name == worker)))
        self.own = WorkerInfo(worker or "", None, proven=False)
        self._others: list[WorkerInfo] = []
        for row in rows:
            worker_info = WorkerInfo(row.name, row.host, row.succeeded_on == engine)
            if row.name == worker:
                self.own = worker_info
            elif engine in row.engines and engine not in exclusions.of(row):
                self._others.append(worker_info)

    def should_leave(self, trial: TrialRow) -> bool:
        """Whether another worker has a better chance with it. Never true of all workers."""
        hosts = {it["host"] for it in trial.failures or () if it["host"]}
        if self.own.host in hosts and any(it.host not in hosts for it in self._others):
            return True
        names = {it["worker"] for it in trial.failures or ()}
        if self.own.name not in names:
            return False
        return any(
            it.name not in names or (it.proven and not self.own.proven) for it in self._others
        )

    def note_failure(self, trial: TrialRow, reason: str) -> bool:
        """Says whether it counts against the trial."""
        # All projects see why a worker is set aside, so what the engine printed is left out.
        cause = reason.partition(": ")[0][:200]
        failure = {"worker": self.own.name, "host": self.own.host, "reason": cause}
        trial.failures = [*(trial.failures or ()), failure]
        trial.failed_on = self.own.name
        names = {it["worker"] for it in trial.failures}
        hope = any(it.proven or it.name not in names for it in self._others)
        return self.own.proven or not hope or len(trial.failures) >= MOST_FAILURES


def note_success(locked_study: LockedStudy, worker: WorkerRow, trials: Sequence[TrialRow]) -> None:
    """`worker` has run these trials to their ends."""
    session, engine = locked_study.session, locked_study.study.engine
    if worker.succeeded_on != engine:
        worker.succeeded_on = engine
        cleared = FaultRow.place.in_((worker.name, worker.host)), FaultRow.engine == engine
        session.execute(delete(FaultRow).where(*cleared))
    blamed = [
        (place, reason)
        for trial in trials
        for place, reason in {
            it["worker"] if it["host"] == worker.host else it["host"]: it["reason"]
            for it in trial.failures or ()
            if it["host"]
        }.items()
    ]
    if not blamed:
        return
    working = select(WorkerRow.name, WorkerRow.host).where(ALIVE, WorkerRow.succeeded_on == engine)
    recovered = {place for row in session.execute(working) for place in row}
    insert = (sqlite if session.get_bind().dialect.name == "sqlite" else postgresql).insert
    for place, reason in sorted(blamed):
        if place not in recovered:
            latest = {"reason": reason, "at": locked_study.now}
            session.execute(
                insert(FaultRow)
                .values(place=place, engine=engine, count=1, **latest)
                .on_conflict_do_update(
                    index_elements=["place", "engine"], set_={"count": FaultRow.count + 1, **latest}
                )
            )
