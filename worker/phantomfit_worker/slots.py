"""A worker: slots that each claim a trial or a job, run it in a child, and report."""

import logging
import os
import queue
import socket
import threading
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

from phantomfit_common.cores import spare_threads
from phantomfit_common.scratch import sweep
from phantomfit_studies.analyses.rivals import rivals_of
from phantomfit_studies.errors import NotFoundError, UnavailableError
from phantomfit_studies.life_cycle import leases
from phantomfit_studies.life_cycle.claims import Claim, claim_slots
from phantomfit_studies.life_cycle.jobs.runs import tuning_of
from phantomfit_studies.life_cycle.workers import heartbeat, register_worker
from phantomfit_studies.settings import Settings
from phantomfit_studies.storage.cases import phantom_bytes
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.held_work import holding
from phantomfit_studies.storage.queries import get_trial, trial_nodes
from phantomfit_studies.storage.records import JOB_ENGINES, JOBS, REFINEMENT, Lease
from phantomfit_worker.child import SimulationOptions
from phantomfit_worker.delivery.batcher import Batcher
from phantomfit_worker.delivery.reporting import RETRY_SECONDS, Reporter, label
from phantomfit_worker.delivery.spool import Spool
from phantomfit_worker.job_runs import run_job_once
from phantomfit_worker.simulator import InThreadSimulator, Simulator

log = logging.getLogger(__name__)

SPOOL_SECONDS = 60.0
# A trial has had all of its worker's time if it began within this share of it, or these seconds.
EARLY_SHARE, EARLY_SECONDS = 0.2, 30.0


@dataclass
class Offer:
    """A queue's word that a trial is waiting; with no `when_over`, only a hint to look."""

    when_over: Callable[[], None] | None = None


class Worker:
    """Each slot takes offers. After `patience` seconds with none, one looks in the database itself
    for a trial that has waited as long, so a queue that is down or stalled only slows a study.

    `out_of_time` says whether the worker is being stopped because its job's time is up.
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
        rehearsal: bool = False,
        out_of_time: Callable[[], bool] = bool,
    ) -> None:
        self.name = name or f"{socket.gethostname()}-{os.getpid()}"
        self.engines = [*engines, *(JOB_ENGINES if study_id is None else ())]
        """Those that were named, and those of jobs unless it serves a single study."""
        self.slots = slots
        self.stopping = threading.Event()
        self.missed_message = threading.Event()
        """Set when a slot finds a trial that the queue did not deliver, until it delivers one."""
        self._database = database
        self._settings = settings
        self._patience = patience
        self._study_id = study_id
        self._rehearsal = rehearsal
        self._out_of_time = out_of_time
        self._register = partial(
            register_worker,
            database,
            self.name,
            kind=kind,
            engines=self.engines,
            slots=slots,
            lease_seconds=settings.lease_seconds,
        )
        self._spool = Spool(settings.spool_dir)
        self._reporter = Reporter(database, self._spool)
        self._claims = {it: Batcher(partial(self._claim_slots, it)) for it in (0, patience)}
        self._offers: queue.SimpleQueue[Offer] = queue.SimpleQueue()
        self._held: dict[int, tuple[Lease, threading.Event]] = {}
        self._set_aside: dict[str, str] = {}
        self._started_at = self._active_at = time.monotonic()
        self._look_from = self._deliver_from = 0.0
        self._stopped = threading.Event()
        self._threads = [
            threading.Thread(target=self._serve, args=(slot,), name=f"slot-{slot}", daemon=True)
            for slot in range(slots)
        ]
        self._heart = threading.Thread(target=self._beat, name="heartbeat", daemon=True)

    def start(self) -> None:
        self._register()
        sweep()  # A worker that was killed may have left a job's files here.
        self._report_for_duty()
        self._started_at = self._active_at = time.monotonic()
        for thread in (self._heart, *self._threads):
            thread.start()

    def stop(self) -> None:
        """Ends the simulations and hands their trials back."""
        self._reporter.hurry()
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

    def offer(self, when_over: Callable[[], None]) -> None:
        """The next free slot runs a trial, if one can still be claimed, then calls `when_over`."""
        self.missed_message.clear()
        self._offers.put(Offer(when_over))

    @property
    def idle_seconds(self) -> float:
        return 0 if self._held else time.monotonic() - self._active_at

    def _serve(self, slot: int) -> None:
        make = partial(
            Simulator, lambda lease: self._reporter.insist(partial(self._subject, lease))
        )
        simulator = InThreadSimulator(make) if self._rehearsal else make()
        eager = not self._patience
        while not self.stopping.is_set():
            if (offer := self._next_offer(eager)) is None:
                continue
            called, eager = offer.when_over is not None, False
            try:
                lease, declined = self._claims[0 if called else self._patience](slot)
                if lease is not None:
                    if not called:  # What one look found, the next may find too.
                        eager = True
                        self._found_unasked(lease)
                    self._run(slot, simulator, lease)
                elif declined:
                    # Or we would take every message, which is meant for a worker that can.
                    self.stopping.wait(RETRY_SECONDS)
            except Exception as error:
                log.warning("%s", error, exc_info=not isinstance(error, UnavailableError))
                eager = False
                self.stopping.wait(RETRY_SECONDS)
            finally:
                if offer.when_over:
                    offer.when_over()
        simulator.close()

    def _next_offer(self, eager: bool) -> Offer | None:
        seconds = self._patience or 1.0
        try:
            return self._offers.get(timeout=0 if eager else seconds)
        except queue.Empty:
            if eager:
                return Offer()
        # One slot looks for all, so an idle worker costs the database the same with any number.
        if time.monotonic() < self._look_from:
            return None
        self._look_from = time.monotonic() + 0.9 * seconds
        return Offer()

    def _claim_slots(self, queued_for: float, slots: list[int]) -> list[tuple[Lease | None, bool]]:
        """For each slot its lease, and whether trials were left to other workers."""
        engines = [it for it in self.engines if it not in self._set_aside]
        if self.stopping.is_set() or not engines:
            return [(None, True)] * len(slots)
        claim = Claim(self.name, engines, self._settings.lease_seconds, self._study_id, queued_for)
        found, declined = claim_slots(self._database, claim, slots)
        for slot, lease in zip(slots, found, strict=False):
            self._held[slot] = lease, threading.Event()
        none = [None] * (len(slots) - len(found))
        return [(lease, declined or bool(self._set_aside)) for lease in (*found, *none)]

    def _found_unasked(self, lease: Lease) -> None:
        if self._patience:
            log.warning("no message came for %s; took it from the database", label(lease))
            self.missed_message.set()
        if lease.study.queued or lease.study.refining > 1:
            self.wake()

    def _run(self, slot: int, simulator: Simulator | InThreadSimulator, lease: Lease) -> None:
        lost, started_at = self._held[slot][1], time.monotonic()

        def wanted() -> bool:
            return not (lost.is_set() or self.stopping.is_set())

        try:
            log.info("%s started", label(lease))
            if lease.study.engine == JOBS:
                threads = spare_threads(self.slots, self._settings.threads)
                outcome = run_job_once(
                    self._held_by(lease), self._settings, self._reporter, lease, threads, wanted
                )
            else:
                options = self._reporter.insist(partial(self._terms, lease))
                outcome = simulator.run(lease, self._settings.trial_seconds, wanted, options)
            # Slurm signals every process of a job at once; the child may be the first to notice.
            if outcome is None or (outcome.status == "failed" and self.stopping.wait(0.3)):
                why = "its lease is over" if lost.is_set() else self._hand_back(lease, started_at)
                log.info("%s stopped: %s", label(lease), why)
            else:
                self._reporter.report(lease, outcome)
        finally:
            self._active_at = time.monotonic()
            del self._held[slot]

    def _hand_back(self, lease: Lease, started_at: float) -> str:
        held = self._database, lease.trial.id, lease.token
        life = time.monotonic() - self._started_at
        early = started_at - self._started_at < max(EARLY_SHARE * life, EARLY_SECONDS)
        if early and self._out_of_time():
            why = (
                f"a trial had run for {time.monotonic() - started_at:.0f} s when its Slurm job's "
                "wall time ran out: submit workers with a longer --time"
            )
            self._reporter.insist(partial(leases.cut_short, *held, why))
            return why
        self._reporter.insist(partial(leases.release, *held))
        return "handed back"

    def _held_by(self, lease: Lease) -> Database:
        return holding(self._database, lease.trial.id, lease.token)

    def _subject(self, lease: Lease) -> bytes:
        database, study = self._held_by(lease), lease.study
        if study.case_id is None:
            return tuning_of(database, study.id)
        return phantom_bytes(database, study.case_id, study.model)

    def _terms(self, lease: Lease) -> SimulationOptions:
        number, most = lease.trial.refines, self._settings.threads
        if number is None:
            # Idle slots may be given the rest of the batch at any moment.
            return SimulationOptions(spare_threads(self.slots, most))
        threads = spare_threads(max(len(self._held), min(lease.study.refining, self.slots)), most)
        database = self._held_by(lease)
        trial = get_trial(database, lease.study.id, number)
        if lease.trial.origin != REFINEMENT:
            return SimulationOptions(threads, objectives=trial.objectives)
        if (nodes := trial_nodes(database, trial)) is None:
            raise NotFoundError(f"{label(lease)} has nothing to start from")
        return SimulationOptions(threads, nodes, rivals=rivals_of(database, lease.study, trial))

    def _beat(self) -> None:
        # With no lease to renew, a quarter of one is often enough to show that we are there.
        idle_seconds = self._settings.lease_seconds / 4
        beat_at = time.monotonic()
        while not self._stopped.wait(min(idle_seconds, 5.0)):
            busy = self._held or self._set_aside or self._active_at > beat_at
            if not busy and time.monotonic() - beat_at < idle_seconds:
                continue
            try:
                self._report_for_duty()
                beat_at = time.monotonic()
            except Exception as error:
                log.warning("%s", error, exc_info=not isinstance(error, UnavailableError))
                # Time without the database is not time without work.
                self._active_at = time.monotonic()

    def _report_for_duty(self) -> None:
        held = {lease.trial.id: (lease, lost) for lease, lost in list(self._held.values())}
        tokens = {trial_id: lease.token for trial_id, (lease, _) in held.items()}
        standing = heartbeat(self._database, self.name, tokens, trouble=self._reporter.trouble)
        if standing is None:
            return self._register()
        for trial_id in standing.lost:
            held[trial_id][1].set()
        for engine in standing.set_aside.keys() - self._set_aside.keys():
            log.warning("set aside for engine %s: %s", engine, standing.set_aside[engine])
        self._set_aside = standing.set_aside
        if time.monotonic() >= self._deliver_from and not self._reporter.trouble:
            self._deliver_from = time.monotonic() + SPOOL_SECONDS
            self._spool.deliver(self._database)
