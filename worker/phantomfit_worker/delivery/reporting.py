"""Stores a worker's results in the database, retrying through outages."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from typing import TypeVar

from sqlalchemy import exc

from phantomfit_common.errors import InputError
from phantomfit_studies.errors import DiskFullError, UnavailableError
from phantomfit_studies.life_cycle import leases
from phantomfit_studies.life_cycle.workers import DISK_FULL
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.records import Lease
from phantomfit_worker.delivery.batcher import Batcher
from phantomfit_worker.delivery.spool import Spool

log = logging.getLogger(__name__)
T = TypeVar("T")

RETRY_SECONDS = 1.0
LAST_TRY_SECONDS = 20.0
"""How long a stopping worker goes on trying to reach the database."""

# The errors that are retried. Besides outages, they include faults such as a lost privilege:
# somebody can fix that, and a result may have cost half an hour.
_MENDABLE = (UnavailableError, exc.ProgrammingError, exc.InternalError, exc.NotSupportedError)


class Reporter:
    """Reports a worker's results, and keeps them on disk while the database cannot take them."""

    def __init__(self, database: Database, spool: Spool) -> None:
        self._database = database
        self._spool = spool
        self._give_up_at = float("inf")
        self._troubles: dict[str, str] = {}
        self._of_study = lru_cache(64)(lambda _: Batcher(partial(leases.report_all, database)))

    @property
    def trouble(self) -> str | None:
        """The reason why a result is waiting, in words that name no host, or None if none is."""
        return next(iter(list(self._troubles.values())), None)

    def hurry(self) -> None:
        """Limit further retries to `LAST_TRY_SECONDS` from now, because the worker is stopping."""
        self._give_up_at = min(self._give_up_at, time.monotonic() + LAST_TRY_SECONDS)

    def report(self, lease: Lease, outcome: Outcome) -> None:
        """Store a leased trial's outcome, waiting through any outage, and log what happened."""
        try:
            outcome = leases.checked(outcome, lease.study.objectives, lease.study.constraints)
        except InputError as error:
            reason = f"engine {lease.study.engine}: {error}"
            outcome = Outcome("failed", reason=reason, details=outcome.details)
        send = partial(
            self._of_study(lease.study.id), leases.Report(lease.trial.id, lease.token, outcome)
        )
        try:
            accepted: bool = send()
        except Exception:
            accepted = self._report_later(lease, outcome)
        if not accepted:
            log.warning("%s: its lease is over, so the result was ignored", label(lease))
        elif outcome.status == "failed":
            log.warning("%s failed: %s", label(lease), outcome.reason)
        else:
            log.info("%s %s", label(lease), outcome.status)

    def insist(
        self, call: Callable[[], T], on_error: Callable[[Exception], None] | None = None
    ) -> T:
        """Retry `call` until the database accepts it, or until the deadline set by `hurry`."""
        while True:
            try:
                return call()
            except _MENDABLE as error:
                if time.monotonic() > self._give_up_at:
                    raise
                if on_error:
                    on_error(error)
                log.warning("%s; trying again", str(error).partition("\n")[0])
                time.sleep(RETRY_SECONDS)

    def _report_later(self, lease: Lease, outcome: Outcome) -> bool:
        """Spool a result that could not be stored, retry it, and say whether it was accepted.

        It is retried on its own, in case another result in the same transaction was the cause.
        """
        kept = None if outcome.status == "failed" else self._spool.keep(lease, outcome)
        if kept:
            log.warning("%s cannot be stored yet, and is kept in %s", label(lease), kept)

        def note(error: Exception) -> None:
            full = isinstance(error, DiskFullError)
            self._troubles[lease.token] = DISK_FULL if full else "the database refuses results"

        report = leases.Report(lease.trial.id, lease.token, outcome)
        try:
            accepted = self.insist(partial(leases.report, self._database, *report), note)
        finally:
            self._troubles.pop(lease.token, None)
        if not accepted and outcome.status != "failed":
            # The outage cost the lease, which is no reason to simulate the same point again.
            whose = lease.trial.worker or "", lease.study.created_at, lease.trial.parameters
            accepted = bool(self.insist(partial(leases.rescue, self._database, report, *whose)))
        if kept:
            with suppress(OSError):
                kept.unlink()
        return accepted


def label(lease: Lease) -> str:
    """Name the lease's trial for the log, as in "study 3 trial 7"."""
    return f"study {lease.study.id} {lease.trial.label}"
