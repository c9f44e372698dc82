"""A worker: slots that each claim a trial, simulate it in a child, and report."""

import logging
import os
import queue
import socket
import threading
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from phantomfit_common.errors import InputError
from phantomfit_optimizer.algorithm import Array
from phantomfit_studies.errors import NotFoundError, UnavailableError
from phantomfit_studies.life_cycle import leases
from phantomfit_studies.life_cycle.workers import heartbeat, register_worker
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.settings import Settings
from phantomfit_studies.storage.cases import phantom_bytes
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.frozen_rows import Lease
from phantomfit_studies.storage.queries import get_trial, trial_nodes
from phantomfit_worker.simulator import Simulator

log = logging.getLogger(__name__)
T = TypeVar("T")

RETRY_SECONDS = 1.0
LAST_TRY_SECONDS = 20.0
"""How long a stopping worker goes on trying to reach the database."""


@dataclass
class Offer:
    """A queue's word that a trial is waiting; with no id, only a hint to look."""

    trial_id: int | None = None
    when_over: Callable[[], None] = lambda: None


class Worker:
    """Each slot takes offers. After `patience` seconds with none, it looks in the database itself
    for a trial that has waited as long, so a queue that is down or stalled only slows a study.
    """

    def __init__(
        self,
        database: Database,
        settings: Settings,
        *,
        kind: str,
        engines: Collection[str],
        slots: int,
        patience: float = 0,
        study_id: int | None = None,
        name: str | None = None,
    ) -> None:
        self.name = name or f"{socket.gethostname()}-{os.getpid()}"
        self.engines = engines
        self.slots = slots
        self.stopping = threading.Event()
        self.missed_message = threading.Event()
        """Set when a slot finds a trial that the queue did not deliver, until it delivers one."""
        self._database = database
        self._settings = settings
        self._patience = patience
        self._study_id = study_id
        self._register = partial(
            register_worker,
            database,
            self.name,
            kind=kind,
            engines=engines,
            slots=slots,
            lease_seconds=settings.lease_seconds,
        )
        self._beat_seconds = min(settings.lease_seconds / 4, 5.0)
        self._offers: queue.SimpleQueue[Offer] = queue.SimpleQueue()
        self._held: dict[int, tuple[Lease, threading.Event]] = {}
        self._active_at = time.monotonic()
        self._give_up_at = float("inf")
        self._stopped = threading.Event()
        self._threads = [
            threading.Thread(target=self._serve, args=(slot,), name=f"slot-{slot}", daemon=True)
            for slot in range(slots)
        ]
        self._heart = threading.Thread(target=self._beat, name="heartbeat", daemon=True)

    def start(self) -> None:
        self._register()
        for thread in (self._heart, *self._threads):
            thread.start()

    def stop(self) -> None:
        """Ends the simulations and hands their trials back."""
        self._give_up_at = time.monotonic() + LAST_TRY_SECONDS
        self.stopping.set()
        for _ in self._threads:
            self._offers.put(Offer())
        for thread in self._threads:
            thread.join()
        self._stopped.set()
        self._heart.join()
        try:
            heartbeat(self._database, self.name, stopped=True)
        except UnavailableError as error:
            log.warning("%s", error)

    def wake(self) -> None:
        """Has idle slots look for trials now."""
        for _ in range(self.slots - len(self._held) - self._offers.qsize()):
            self._offers.put(Offer())

    def offer(self, trial_id: int, when_over: Callable[[], None]) -> None:
        """The next free slot runs the trial if it can still be claimed, then calls `when_over`."""
        self.missed_message.clear()
        self._offers.put(Offer(trial_id, when_over))

    @property
    def idle_seconds(self) -> float:
        return 0 if self._held else time.monotonic() - self._active_at

    def _serve(self, slot: int) -> None:
        simulator = Simulator(
            lambda *which: self._insist(partial(phantom_bytes, self._database, *which))
        )
        eager = not self._patience
        while not self.stopping.is_set():
            try:
                offer = self._offers.get(timeout=0 if eager else self._patience or 1.0)
            except queue.Empty:
                offer = Offer()
            try:
                lease = self._claim(slot, offer.trial_id)
                # What one look found, the next may find too.
                eager = lease is not None and offer.trial_id is None
                if lease is not None:
                    self._run(slot, simulator, lease)
            except Exception as error:
                log.warning("%s", error, exc_info=not isinstance(error, UnavailableError))
                eager = False
                self.stopping.wait(RETRY_SECONDS)
            finally:
                offer.when_over()
        simulator.close()

    def _claim(self, slot: int, trial_id: int | None) -> Lease | None:
        if self.stopping.is_set():
            return None
        lease = leases.claim(
            self._database,
            self.name,
            self.engines,
            self._settings.lease_seconds,
            trial_id=trial_id,
            study_id=self._study_id,
            queued_for=self._patience if trial_id is None else 0,
            slot=slot,
        )
        if lease and trial_id is None and self._patience:
            log.warning("no message came for %s; took it from the database", _label(lease))
            self.missed_message.set()
        return lease

    def _run(self, slot: int, simulator: Simulator, lease: Lease) -> None:
        lost = threading.Event()
        self._held[slot] = lease, lost
        try:
            log.info("%s started", _label(lease))
            outcome = simulator.run(
                lease,
                self._settings.trial_seconds,
                wanted=lambda: not (lost.is_set() or self.stopping.is_set()),
                nodes=self._insist(partial(self._nodes_to_refine, lease)),
            )
            # Slurm signals every process of a job at once; the child may be the first to notice.
            if outcome is None or (outcome.status == "failed" and self.stopping.wait(0.3)):
                self._insist(partial(leases.release, self._database, lease.trial.id, lease.token))
                why = "its lease is over" if lost.is_set() else "handed back"
                log.info("%s stopped: %s", _label(lease), why)
            else:
                self._report(lease, outcome)
        finally:
            self._active_at = time.monotonic()
            del self._held[slot]

    def _nodes_to_refine(self, lease: Lease) -> Array | None:
        if (number := lease.trial.refines) is None:
            return None
        nodes = trial_nodes(self._database, get_trial(self._database, lease.study.id, number))
        if nodes is None:
            raise NotFoundError(f"{_label(lease)} has nothing to start from")
        return nodes

    def _report(self, lease: Lease, outcome: Outcome) -> None:
        report = partial(leases.report, self._database, lease.trial.id, lease.token)
        try:
            accepted = self._insist(partial(report, outcome))
        except UnavailableError:
            raise
        except InputError as error:
            reason = f"engine {lease.study.engine}: {error}"
            outcome = Outcome("failed", reason=reason, details=outcome.details)
            accepted = self._insist(partial(report, outcome))
        if not accepted:
            log.warning("%s: its lease is over, so the result was ignored", _label(lease))
        elif outcome.status == "failed":
            log.warning("%s failed: %s", _label(lease), outcome.reason)
        else:
            log.info("%s %s", _label(lease), outcome.status)

    def _insist(self, call: Callable[[], T]) -> T:
        """Waits out an outage of the database: a result may have cost half an hour."""
        while True:
            try:
                return call()
            except UnavailableError as error:
                if time.monotonic() > self._give_up_at:
                    raise
                log.warning("%s; trying again", error)
                time.sleep(RETRY_SECONDS)

    def _beat(self) -> None:
        while not self._stopped.wait(self._beat_seconds):
            try:
                for lease, lost in list(self._held.values()):
                    if leases.renew(self._database, lease.trial.id, lease.token) is None:
                        lost.set()
                if not heartbeat(self._database, self.name):
                    self._register()
            except Exception as error:
                log.warning("%s", error, exc_info=not isinstance(error, UnavailableError))
                # Time without the database is not time without work.
                self._active_at = time.monotonic()


def _label(lease: Lease) -> str:
    return f"study {lease.study.id} {lease.trial.label}"
