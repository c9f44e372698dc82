"""The step that advances studies. Any number of processes may run it at once."""

import logging
import threading
import time
from contextlib import suppress

from phantomfit_studies.analyses.verdicts import get_verdict, next_to_judge
from phantomfit_studies.errors import NotFoundError, UnavailableError
from phantomfit_studies.life_cycle.dispatch import Queue, dispatch
from phantomfit_studies.life_cycle.leases import expire_leases
from phantomfit_studies.life_cycle.proposer import Proposer, wants_batch
from phantomfit_studies.life_cycle.workers import list_workers
from phantomfit_studies.states import StudyState, WorkerState
from phantomfit_studies.storage.changes import locked
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.frozen_rows import EXTERNAL, Study
from phantomfit_studies.storage.queries import studies_at_work

log = logging.getLogger(__name__)

SHORTEST_PAUSE = 0.02
LONGEST_PAUSE = 0.25
HOUSEKEEPING_SECONDS = 1.0


class Coordinator:
    """With no `queue`, workers must look in the database themselves.

    With `study_id`, only that study gets new batches, and none is judged.
    """

    def __init__(
        self,
        database: Database,
        lease_seconds: float,
        *,
        queue: Queue | None = None,
        study_id: int | None = None,
    ) -> None:
        self._database = database
        self._lease_seconds = lease_seconds
        self._queue = queue
        self._study_id = study_id
        self._proposers: dict[int, Proposer] = {}
        self._revisions: dict[int, int] = {}
        self._housekeeping_at = 0.0
        self._expire_from = 0.0
        self._dispatch_from = 0.0
        self._judge_from = 0.0

    def step(self) -> bool:
        """Expires leases, proposes, sends and judges. Says whether any study has moved."""
        housekeeping = time.monotonic() >= self._housekeeping_at
        if housekeeping:
            self._housekeeping_at = time.monotonic() + HOUSEKEEPING_SECONDS
            if time.monotonic() >= self._expire_from and (lost := expire_leases(self._database)):
                log.warning("took back %d trials whose leases ran out", lost)
        studies = [
            study for study in studies_at_work(self._database) if self._study_id in (None, study.id)
        ]
        revisions = {study.id: study.revision for study in studies}
        moved, self._revisions = revisions != self._revisions, revisions
        self._proposers = {
            study_id: self._proposers.get(study_id) or Proposer(self._database, study_id)
            for study_id in revisions
        }
        if housekeeping and studies:
            self._explain_waits(studies)
        if studies and (moved or housekeeping):
            self._dispatch()
        for study in filter(wants_batch, studies):
            with suppress(NotFoundError):
                if self._proposers[study.id].propose():
                    moved = True
                    self._dispatch()
        if self._study_id is None and (moved or housekeeping):
            self._judge()
        return moved

    def run(self, stop: threading.Event) -> None:
        """Steps until `stop` is set, through any outage of the database."""
        pause = SHORTEST_PAUSE
        self.excuse_workers()
        while not stop.is_set():
            try:
                pause = SHORTEST_PAUSE if self.step() else min(1.5 * pause, LONGEST_PAUSE)
            except Exception as error:
                log.warning("%s", error, exc_info=not isinstance(error, UnavailableError))
                self.excuse_workers()
                pause = 1.0
            before = time.time()
            time.sleep(pause)  # not stop.wait, whose lock a signal handler may need
            if time.time() - before > pause + self._lease_seconds / 2:  # the machine slept
                self.excuse_workers()

    def excuse_workers(self) -> None:
        """Expires no lease for one lease's time: what kept us away may have kept workers away."""
        self._expire_from = time.monotonic() + self._lease_seconds

    def _dispatch(self) -> None:
        if self._queue is None or time.monotonic() < self._dispatch_from:
            return
        resend_seconds = self._lease_seconds / 6
        try:
            dispatch(self._database, self._queue, resend_seconds)
        except UnavailableError as error:
            # The rest of the step goes on: workers find trials without the queue, only later.
            log.warning("%s", error)
            self._dispatch_from = time.monotonic() + min(resend_seconds, 10)

    def _judge(self) -> None:
        """One study. After an upgrade all are due, so this takes at most half of the time."""
        started = time.monotonic()
        if started >= self._judge_from and (study_id := next_to_judge(self._database)):
            with suppress(NotFoundError):
                get_verdict(self._database, study_id)
            self._judge_from = 2 * time.monotonic() - started

    def _explain_waits(self, studies: list[Study]) -> None:
        workers = list_workers(self._database)
        for study in studies:
            states = {worker.state for worker in workers if study.engine in worker.engines}
            if study.engine == EXTERNAL or states & {WorkerState.IDLE, WorkerState.BUSY}:
                reason = None
            elif WorkerState.STALLED in states:
                reason = f"the workers with engine {study.engine} are not taking trials"
            else:
                reason = f"no worker with engine {study.engine} is running"
            if reason != study.reason and study.state in (StudyState.RUNNING, StudyState.COMPLETED):
                with suppress(NotFoundError), locked(self._database, study.id) as ledger:
                    if ledger.study.state is study.state and ledger.record().has_work:
                        ledger.study.reason = reason
                        ledger.touch()
