"""The step that advances studies and jobs. Any number of processes may run it at once."""

import logging
import threading
import time

from phantomfit_studies.analyses.verdicts import next_to_judge
from phantomfit_studies.errors import UnavailableError
from phantomfit_studies.life_cycle.dispatch import Queue, dispatch
from phantomfit_studies.life_cycle.jobs.advancing import jobs_due
from phantomfit_studies.life_cycle.jobs.retention import next_to_expire
from phantomfit_studies.life_cycle.leases import expire_leases
from phantomfit_studies.life_cycle.proposer import wants_batch
from phantomfit_studies.life_cycle.servers import note_step
from phantomfit_studies.life_cycle.tasks import InlineRunner, Task, TaskRunner
from phantomfit_studies.life_cycle.waits import explain_waits
from phantomfit_studies.states import StudyState
from phantomfit_studies.storage.database import Database, now
from phantomfit_studies.storage.queries import studies_at_work
from phantomfit_studies.storage.records import Study
from phantomfit_studies.storage.summaries.fronts import next_behind

log = logging.getLogger(__name__)

SHORTEST_PAUSE = 0.02
LONGEST_PAUSE = 0.25
HOUSEKEEPING_SECONDS = 1.0
SLOW_BATCH_SECONDS = 30.0


class Coordinator:
    """Advances studies and jobs: expires leases, proposes batches, dispatches and judges.

    Without a `queue`, workers must look for trials in the database themselves. Without `helpers`,
    tasks such as proposing and judging run within the step. With a `name`, the coordinator enters
    itself in the register of servers.

    With `study_id`, only that study gets new batches, and no study is judged and no job advanced.
    """

    def __init__(
        self,
        database: Database,
        lease_seconds: float,
        *,
        queue: Queue | None = None,
        study_id: int | None = None,
        helpers: TaskRunner | None = None,
        name: str | None = None,
    ) -> None:
        self.steps = 0
        """The number of steps that have run to their end."""
        self._database = database
        self._lease_seconds = lease_seconds
        self._queue = queue
        self._study_id = study_id
        self._helpers = helpers or InlineRunner(database)
        self._name = name
        self._revisions: dict[int, int] = {}
        self._due_since: dict[tuple[int, int], float] = {}
        self._seen_at: float | None = None
        self._housekeeping_at = 0.0
        self._note_from = 0.0
        self._expire_from = 0.0
        self._dispatch_from = 0.0

    def step(self) -> bool:
        """Do all the work that is due once, and say whether any study has changed."""
        housekeeping = time.monotonic() >= self._housekeeping_at
        if housekeeping:
            self._keep_house()
            self._housekeeping_at = time.monotonic() + HOUSEKEEPING_SECONDS
        studies = [
            study for study in studies_at_work(self._database) if self._study_id in (None, study.id)
        ]
        revisions = {study.id: study.revision for study in studies}
        moved, self._revisions = revisions != self._revisions, revisions
        due = self._batches_due(studies)
        if housekeeping and studies:
            late = time.monotonic() - SLOW_BATCH_SECONDS
            slow = {study_id for (study_id, _), at in self._due_since.items() if at < late}
            explain_waits(self._database, studies, slow)
        if studies and (moved or housekeeping):
            self._dispatch()
        if self._study_id is None and (moved or housekeeping):
            if study_id := next_to_judge(self._database):
                due.append(Task("judge", study_id))
            if housekeeping and (study_id := next_behind(self._database)):
                due.append(Task("store front", study_id))
            due += [Task("advance job", *job) for job in jobs_due(self._database)]
            if housekeeping and (job_id := next_to_expire(self._database)):
                due.append(Task("expire job", job_id))
        running = {study.id for study in studies if study.state is StudyState.RUNNING}
        if self._helpers.run_due(due, running):
            moved = True
            self._dispatch()
        self.steps += 1
        return moved

    def run(self, stop: threading.Event) -> None:
        """Repeat `step` until `stop` is set, carrying on through any outage of the database."""
        pause = SHORTEST_PAUSE
        self.extend_leases_after_outage()
        while not stop.is_set():
            try:
                pause = SHORTEST_PAUSE if self.step() else min(1.5 * pause, LONGEST_PAUSE)
            except Exception as error:
                log.warning("%s", error, exc_info=not isinstance(error, UnavailableError))
                self.extend_leases_after_outage()
                pause = 1.0
            time.sleep(pause)  # not stop.wait, whose lock a signal handler may need

    def extend_leases_after_outage(self) -> None:
        """Hold off expiring leases for one lease period, and restart the tasks' deadlines.

        The outage that kept the coordinator from the database may have kept the workers out too.
        """
        self._expire_from = time.monotonic() + self._lease_seconds
        self._helpers.restart_deadlines()

    def _keep_house(self) -> None:
        """Record that this server is alive, detect a stall, and take back expired leases."""
        # This write also detects a read-only database, in which no worker can renew a lease.
        if self._name and time.monotonic() >= self._note_from:
            note_step(self._database, self._name)
            self._note_from = time.monotonic() + min(self._lease_seconds / 4, 5)
        with self._database.read() as session:
            earlier, self._seen_at = self._seen_at, now(session)
        # The machine slept, or the database or its pooler was frozen.
        if earlier and self._seen_at - earlier > HOUSEKEEPING_SECONDS + self._lease_seconds / 2:
            self.extend_leases_after_outage()
        if time.monotonic() >= self._expire_from and (
            lost := expire_leases(self._database, self._seen_at)
        ):
            log.warning("took back %d trials whose leases ran out", lost)

    def _batches_due(self, studies: list[Study]) -> list[Task]:
        """List a task for each study that needs a batch, with the longest wait first."""
        batches = {
            (study.id, study.planned): Task("propose", study.id, study.project)
            for study in filter(wants_batch, studies)
        }
        self._due_since = {it: self._due_since.get(it, time.monotonic()) for it in batches}
        return [batches[it] for it in sorted(batches, key=self._due_since.__getitem__)]

    def _dispatch(self) -> None:
        if self._queue is None or time.monotonic() < self._dispatch_from:
            return
        try:
            dispatch(self._database, self._queue)
        except UnavailableError as error:
            # The rest of the step goes on: workers find trials without the queue, only later.
            log.warning("%s", error)
            self._dispatch_from = time.monotonic() + min(self._lease_seconds / 6, 10)
