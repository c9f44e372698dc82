"""Runs the coordinator, and a local pool if one is wanted, beside the API of `serve`.

They have a process of their own, so that proposing a batch never delays a request.
"""

import logging
import os
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from multiprocessing.connection import Connection

from phantomfit_common.errors import InputError
from phantomfit_studies.errors import UnavailableError
from phantomfit_studies.life_cycle.coordinator import Coordinator
from phantomfit_studies.life_cycle.dispatch import Queue
from phantomfit_studies.logs import configure_logging
from phantomfit_studies.settings import Settings
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.disk_probe import check_writable
from phantomfit_studies.storage.schema import wait_until_reachable
from phantomfit_worker.delivery.reporting import LAST_TRY_SECONDS
from phantomfit_worker.helpers import HelperPool
from phantomfit_worker.local import local_pool, usable_cores
from phantomfit_worker.supervisor import Supervisor

log = logging.getLogger(__name__)

START_SECONDS = 60.0
"""The time that a new coordinator has for its first step, before it counts as stuck."""


class Service:
    """Watches the coordinator's process, which sends a heartbeat each second while it steps."""

    def __init__(self, settings: Settings, name: str) -> None:
        self.name = name
        self.supervisor: Supervisor | None = None
        self._settings = settings
        self._stuck_seconds = max(settings.lease_seconds / 2, 5)
        self._stuck_from = time.monotonic() + START_SECONDS

    @property
    def stuck(self) -> bool:
        """Whether the coordinator's next heartbeat is overdue."""
        return time.monotonic() > self._stuck_from

    def problems(self) -> list[str]:
        """List what keeps studies from advancing at full speed, for a readiness check."""
        running = self.supervisor and self.supervisor.running
        found = [] if running else ["the coordinator is not running"]
        if self._settings.broker_url:
            from phantomfit_worker.broker import check_broker

            try:
                check_broker(self._settings)
            except InputError as error:
                found.append(str(error))
        return found

    def on_step(self, *_: object) -> None:
        """Note a heartbeat from the coordinator."""
        self._stuck_from = time.monotonic() + self._stuck_seconds

    def replace_when_stuck(self, stop: threading.Event) -> None:
        """Restart the coordinator's process whenever it stays stuck, until `stop` is set.

        It is not restarted while the database is down, which would end local simulations for
        nothing.
        """
        strikes = 0
        while not stop.wait(self._stuck_seconds):
            strikes = strikes + 1 if self.stuck and self._database_answers() else 0
            if strikes == 3 and self.supervisor:
                log.warning("the coordinator is stuck: replacing it")
                self.supervisor.replace()
                strikes = -int(START_SECONDS / self._stuck_seconds)

    def _database_answers(self) -> bool:
        with closing(Database(self._settings.url)) as database, suppress(UnavailableError):
            check_writable(database)
            return True
        return False


@contextmanager
def run_service(settings: Settings, workers: int | None = None) -> Iterator[Service]:
    """Advance all studies until the block ends. The database must be up to date.

    `workers` is the number of local slots. By default there is one for each core, or none if there
    is a broker.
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
    service, stop = Service(settings, f"{socket.gethostname()}-{os.getpid()}"), threading.Event()
    greeting = settings, workers, engines, service.name
    with Supervisor(
        __name__, greeting, service.on_step, grace_seconds=LAST_TRY_SECONDS + 5
    ) as service.supervisor:
        threading.Thread(target=service.replace_when_stuck, args=(stop,), daemon=True).start()
        try:
            yield service
        finally:
            stop.set()


def main(connection: Connection) -> None:
    """Run the coordinator and any local pool in this child process, until it is told to stop."""
    stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    settings, workers, engines, name = connection.recv()
    configure_logging()
    database = Database(settings.url)
    with ExitStack() as stack:
        queue: Queue | None = None
        if workers:
            queue = wait_until_reachable(
                lambda: stack.enter_context(local_pool(database, settings, engines, workers))
            )
        if settings.broker_url:
            from phantomfit_worker.broker import CeleryQueue

            queue = CeleryQueue(settings)
        helpers = HelperPool(database, settings)
        coordinator = Coordinator(
            database, settings.lease_seconds, queue=queue, helpers=helpers, name=name
        )
        # In a thread, so that stopping need not wait for a database that does not answer.
        threading.Thread(target=coordinator.run, args=(stop,), daemon=True).start()
        steps, tell_from = 0, 0.0
        stack.callback(stop.set)
        while not (stop.is_set() or connection.poll(0.1)):  # Its only message asks it to stop.
            if coordinator.steps > steps and time.monotonic() >= tell_from:
                steps, tell_from = coordinator.steps, time.monotonic() + 1
                connection.send(steps)
    os._exit(0)  # an orderly exit can crash under a thread that is inside compiled code
