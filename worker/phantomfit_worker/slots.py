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
# A trial counts as having had all of its worker's time if it began within this share of the
# worker's life, or within these seconds of the worker's start.
EARLY_SHARE, EARLY_SECONDS = 0.2, 30.0


@dataclass
class Offer:
    """A notice to a slot that a trial may be waiting.

    A message from the queue has a `when_over`, which acknowledges it. Without one, the offer is
    only a hint to look in the database.
    """

    when_over: Callable[[], None] | None = None


class Worker:
    """Runs trials and jobs in a number of slots, each a thread, and renews their leases.

    Each slot waits for offers. After `patience` seconds without one, a slot looks in the database
    itself for a trial that has waited as long. So a queue that is down or stalled only slows a
    study.

    `out_of_time` says whether the worker is being stopped because its Slurm job's time is up. With
    `rehearsal`, test problems run in the slots' own threads.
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
        """The named engines, and also the engines of jobs unless it serves a single study."""
        self.slots = slots
        self.stopping = threading.Event()
        self.missed_message = threading.Event()
        """Set when a slot finds a trial that had no message, and cleared by the next message."""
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
        """Register the worker, and start its heartbeat and its slots."""
        self._register()
        sweep()  # A worker that was killed may have left a job's files here.
        self._report_for_duty()
        self._started_at = self._active_at = time.monotonic()
        for thread in (self._heart, *self._threads):
            thread.start()

    def stop(self) -> None:
        """End the simulations, hand their trials back, and record that the worker has stopped."""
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
        """Make the idle slots look for trials now."""
        for _ in range(self.slots - len(self._held) - self._offers.qsize()):
            self._offers.put(Offer())

    def offer(self, when_over: Callable[[], None]) -> None:
        """Have the next free slot run a trial, if one can be claimed, and then call `when_over`."""
        self.missed_message.clear()
        self._offers.put(Offer(when_over))

    @property
    def idle_seconds(self) -> float:
        """The time since the worker last had a trial, or 0 while it has one."""
        return 0 if self._held else time.monotonic() - self._active_at

    def _serve(self, slot: int) -> None:
        """Wait for an offer, claim a trial and run it, over and over until the worker stops."""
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
                    if not called:  # More trials may be waiting, so look again at once.
                        eager = True
                        self._found_unasked(lease)
                    self._run(slot, simulator, lease)
                elif declined:
                    # Pause, or this worker would use up the messages for trials that it must leave
                    # to others.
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
        """Wait for an offer, or make one if it is time to look in the database.

        Else return None.
        """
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
        """Claim trials. Return each slot's lease, and whether trials were left to others."""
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
        """Note that a trial was found without a message, and wake other slots if more wait."""
        if self._patience:
            log.warning("no message came for %s; took it from the database", label(lease))
            self.missed_message.set()
        if lease.study.queued or lease.study.refining > 1:
            self.wake()

    def _run(self, slot: int, simulator: Simulator | InThreadSimulator, lease: Lease) -> None:
        """Run the leased trial or job and report it, or hand it back if the worker stops."""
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
        """Return an unfinished trial to the queue, and return the reason for the log.

        It counts as an error if the trial had nearly all of the worker's wall time.
        """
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
        """Load what the trial simulates: the serialized phantom, or a tuning's implant."""
        database, study = self._held_by(lease), lease.study
        if study.case_id is None:
            return tuning_of(database, study.id)
        return phantom_bytes(database, study.case_id, study.model)

    def _terms(self, lease: Lease) -> SimulationOptions:
        """Choose the number of threads, and load what a refinement or a resimulation needs."""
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
        """Send heartbeats until the worker has stopped."""
        # With no lease to renew, a heartbeat every quarter of a lease period is enough.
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
                # A database outage does not count as idle time.
                self._active_at = time.monotonic()

    def _report_for_duty(self) -> None:
        """Send a heartbeat, stop the trials whose leases are lost, and deliver spooled results."""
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
