"""The local pool: a worker in the coordinator's own process, with no broker."""

import os
import socket
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from phantomfit_common.cores import usable_cores as usable_cores
from phantomfit_sofa_adapter.configuration import ENGINES_VARIABLE
from phantomfit_studies.life_cycle.coordinator import Coordinator
from phantomfit_studies.life_cycle.leases import release_all
from phantomfit_studies.life_cycle.workers import heartbeat, list_workers
from phantomfit_studies.settings import Settings, read_settings
from phantomfit_studies.states import WorkerState
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.records import Study, WorkerStatus
from phantomfit_worker.slots import Worker

KIND = "local"


class LocalQueue:
    """The local pool's queue.

    It carries no messages, but wakes the slots to look in the database.
    """

    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def send(self, engine: str, count: int) -> None:
        self._worker.wake()

    def backlog(self, engine: str) -> int:
        return 0


class LocalRunner:
    """The runner that an operation is handed to run its trials on this machine."""

    def check_engine(self, name: str) -> None:
        from phantomfit_worker.engines import check_engine

        check_engine(name)

    def use_engines(self, path: Path) -> None:
        """Use the lab's engines in this file, in this process and in its future children."""
        os.environ[ENGINES_VARIABLE] = str(path.absolute())

    def run(self, database: Database, study: Study, slots: int, stop: threading.Event) -> None:
        """Run the study's trials on local slots, with a coordinator, until `stop` is set."""
        settings = read_settings()
        with local_pool(database, settings, [study.engine], slots, study_id=study.id) as queue:
            Coordinator(database, settings.lease_seconds, queue=queue, study_id=study.id).run(stop)


@contextmanager
def local_pool(
    database: Database,
    settings: Settings,
    engines: Collection[str],
    slots: int,
    *,
    study_id: int | None = None,
) -> Iterator[LocalQueue]:
    """Run trials in this process until the block ends, then hand back the unfinished ones."""
    # A killed pool's trials are taken back now, so that nobody waits for their leases.
    for earlier in list_workers(database):
        unsettled = earlier.running or earlier.state is not WorkerState.STOPPED
        if earlier.kind == KIND and unsettled and _has_died(earlier):
            release_all(database, earlier.name)
            heartbeat(database, earlier.name, stopped=True)
    worker = Worker(database, settings, kind=KIND, engines=engines, slots=slots, study_id=study_id)
    worker.start()
    try:
        yield LocalQueue(worker)
    finally:
        worker.stop()


def _has_died(worker: WorkerStatus) -> bool:
    """Say whether the worker's process is known to have gone, which only its own host can tell."""
    if worker.host != socket.gethostname():
        return False  # Nothing here can tell, so its leases must run out.
    try:
        process = psutil.Process(worker.pid)
        reused = worker.pid == os.getpid() or process.create_time() > worker.started_at + 1
        return reused or process.status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        return True
