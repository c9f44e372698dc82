"""Tells a broken machine from bad parameters, by how a failed trial fares on other workers.

A trial that failed goes to another host, or at least to another worker. A failure counts against
the trial only if its worker is known to work, or if no better worker is left. Once the trial has
run elsewhere, its failures count against the hosts or workers on which they happened.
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
"""A host or worker that was set aside is tried again after this time.

One more fault then sets it aside again, and one result clears its faults.
"""
MOST_FAILURES = 12
"""From this many failures on, each counts, so that bad parameters do not visit a whole cluster."""

ALIVE = WorkerRow.stopped_at.is_(None) & (WorkerRow.last_seen_at + WorkerRow.lease_seconds > CLOCK)


class WorkerInfo(NamedTuple):
    """A worker's standing with one engine.

    It is `proven` if its last attempt used that engine and gave a result.
    """

    name: str
    host: str | None
    proven: bool


class Exclusions:
    """A snapshot of the reasons why workers are given no trials: faults, or another release."""

    def __init__(self, session: Session) -> None:
        self._release = service_release(session)
        recent = FaultRow.count >= SET_ASIDE_AFTER, FaultRow.at > CLOCK - SET_ASIDE_SECONDS
        self._faults = {
            (row.place, row.engine): row for row in session.scalars(select(FaultRow).where(*recent))
        }

    def of(self, worker: WorkerRow) -> dict[str, str]:
        """Return, for each engine that the worker is excluded from, the reason why."""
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
    """Compares one worker with the other living workers that could run an engine's trials."""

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
        """Say whether this worker should leave the trial to one with a better chance.

        This is never true of all workers at once.
        """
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
        """Record the trial's failure on this worker. Say whether it counts against the trial."""
        # All projects see why a worker is set aside, so what the engine printed is left out.
        cause = reason.partition(": ")[0][:200]
        failure = {"worker": self.own.name, "host": self.own.host, "reason": cause}
        trial.failures = [*(trial.failures or ()), failure]
        trial.failed_on = self.own.name
        names = {it["worker"] for it in trial.failures}
        hope = any(it.proven or it.name not in names for it in self._others)
        return self.own.proven or not hope or len(trial.failures) >= MOST_FAILURES


def note_success(locked_study: LockedStudy, worker: WorkerRow, trials: Sequence[TrialRow]) -> None:
    """Record that `worker` has run these trials to a result, which proves that it works.

    The trials' earlier failures now count as faults of the hosts or workers on which they happened,
    unless those are known to be working again.
    """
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
