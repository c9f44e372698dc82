"""What `serve` runs beside the API: the coordinator, and a local pool if one is wanted.

They have a process of their own, so that proposing a batch never delays a request.
"""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing.connection import Connection

from phantomfit_common.errors import InputError
from phantomfit_studies.life_cycle.coordinator import Coordinator
from phantomfit_studies.life_cycle.dispatch import Queue
from phantomfit_studies.logs import configure_logging
from phantomfit_studies.settings import Settings
from phantomfit_studies.storage.database import Database
from phantomfit_worker.local import local_pool, usable_cores
from phantomfit_worker.slots import LAST_TRY_SECONDS
from phantomfit_worker.supervisor import Supervisor


class Service:
    def __init__(self, settings: Settings, supervisor: Supervisor) -> None:
        self._settings = settings
        self._supervisor = supervisor

    def problems(self) -> list[str]:
        """What keeps studies from advancing at full speed, for a readiness check."""
        found = [] if self._supervisor.running else ["the coordinator is not running"]
        if self._settings.broker_url:
            from phantomfit_worker.broker import check_broker

            try:
                check_broker(self._settings)
            except InputError as error:
                found.append(str(error))
        return found


@contextmanager
def run_service(settings: Settings, workers: int | None = None) -> Iterator[Service]:
    """Advances all studies until the block ends. The database must be up to date.

    `workers` is the number of local slots: by default one a core, and none where there is a broker.
    """
    if workers is None:
        workers = 0 if settings.broker_url else usable_cores()
    if workers < 0:
        raise InputError(f"--workers cannot be {workers}")
    if settings.broker_url:
        from phantomfit_worker.broker import celery_app

        celery_app(settings)  # refuses a malformed address
    engines = []
    if workers:
        from phantomfit_worker.engines import available_engines

        engines = available_engines()
    greeting = settings, workers, engines
    with Supervisor(__name__, greeting, grace_seconds=LAST_TRY_SECONDS + 5) as supervisor:
        yield Service(settings, supervisor)


def main(connection: Connection) -> None:
    stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    settings, workers, engines = connection.recv()
    configure_logging()
    database = Database(settings.url)
    with ExitStack() as stack:
        queue: Queue | None = None
        if workers:
            queue = stack.enter_context(local_pool(database, settings, engines, workers))
        if settings.broker_url:
            from phantomfit_worker.broker import CeleryQueue

            queue = CeleryQueue(settings)
        coordinator = Coordinator(database, settings.lease_seconds, queue=queue)
        # In a thread, so that stopping need not wait for a batch that is being worked out.
        threading.Thread(target=coordinator.run, args=(stop,), daemon=True).start()
        while not stop.is_set():
            time.sleep(0.1)
    os._exit(0)  # an orderly exit can crash under a thread that is inside compiled code
