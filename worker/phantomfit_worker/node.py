"""Runs a worker on a node of its own, where Celery tells it that trials are waiting."""

import logging
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Collection
from contextlib import closing, suppress
from functools import cache, partial
from multiprocessing.connection import Connection

from phantomfit_common.errors import InputError, require_posix
from phantomfit_studies.access.database_roles import require_rights
from phantomfit_studies.life_cycle.servers import mismatch, service_release
from phantomfit_studies.settings import Settings
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.schema import open_database, wait_until_reachable
from phantomfit_studies.versions import release
from phantomfit_worker.broker import RECEIVING, check_broker
from phantomfit_worker.refusals import require_broker_access, stopping_when_refused
from phantomfit_worker.slots import Worker
from phantomfit_worker.slurm import wall_time_is_near
from phantomfit_worker.supervisor import Supervisor

log = logging.getLogger(__name__)

KIND = "celery"


def require_settings(settings: Settings) -> None:
    """Raise `InputError` unless this is a POSIX system, and the database and broker are named."""
    require_posix("a Celery worker")
    for name in ("database_url", "broker_url"):
        if not getattr(settings, name):
            raise InputError(f"set PHANTOMFIT_{name.upper()}, as for the server")


def require_service(settings: Settings) -> None:
    """Raise `InputError` unless the settings name a database and a broker that answer."""
    require_settings(settings)
    _join(settings, connections=1).close()
    check_broker(settings, RECEIVING)


def run_node(
    settings: Settings,
    engines: Collection[str],
    slots: int,
    idle_seconds: float | None,
    *,
    rehearsal: bool = False,
) -> None:
    """Run a Celery worker until SIGTERM, Ctrl-C or `idle_seconds` without a trial.

    It then hands back its unfinished trials. It waits for a database that is down, and starts even
    if the broker is down. If either refuses it, now or later, it raises `RefusedError`.
    """
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))
    require_broker_access(settings, "worker")
    stop, answering = threading.Event(), threading.Lock()

    def on_message(key: int, connection: Connection) -> None:
        def acknowledge() -> None:
            with answering, suppress(OSError):  # that consumer may have been replaced
                connection.send(key)

        worker.offer(acknowledge)

    # Claiming, reporting and renewing each need a connection. A single slot does them in turn.
    join = partial(_join, settings, connections=min(slots, 3))
    with closing(wait_until_reachable(join, idle_seconds)) as database:
        worker = Worker(
            database,
            settings,
            kind=KIND,
            engines=engines,
            slots=slots,
            patience=settings.lease_seconds / 2,
            name=_slurm_name(),
            rehearsal=rehearsal,
            out_of_time=cache(wall_time_is_near),
        )

        def start() -> None:
            # From here on, a signal must not end the process while it holds trials.
            if stop.is_set():
                sys.exit(0)
            for number in (signal.SIGTERM, signal.SIGINT):
                signal.signal(number, lambda *_: stop.set())
            worker.start()

        wait_until_reachable(start, idle_seconds)
        greeting = settings, worker.name, worker.engines, slots
        log.info("worker %s started: %d slots for %s", worker.name, slots, ", ".join(engines))
        try:
            with (
                stopping_when_refused(database, settings, "worker", stop.set),
                Supervisor("phantomfit_worker.consumer", greeting, on_message) as consumer,
            ):
                _watch(worker, consumer, stop, settings.lease_seconds, idle_seconds)
                worker.stopping.set()
        finally:
            worker.stop()
    log.info("worker %s stopped", worker.name)


def _join(settings: Settings, connections: int) -> Database:
    """Open the database, and check that this worker has its rights and the server's release."""
    database = open_database(settings.url, connections=connections)
    require_rights(database, "worker")
    with database.read() as session:
        cause = mismatch(release(), service_release(session))
    if cause:
        raise InputError(f"this worker cannot join: {cause}")
    return database


def _watch(
    worker: Worker,
    consumer: Supervisor,
    stop: threading.Event,
    lease_seconds: float,
    idle_seconds: float | None,
) -> None:
    """Wait until the worker is stopped or has been idle too long, replacing a stalled consumer."""
    # A new consumer needs time to start and connect, however short the leases are.
    probation = max(lease_seconds, 15)
    replace_from = time.monotonic() + probation
    while not stop.is_set():
        time.sleep(0.1)
        if idle_seconds is not None and worker.idle_seconds > idle_seconds:
            log.info("no trial for %g s: leaving", idle_seconds)
            return
        # Celery can stall for good after Redis comes back, and look healthy (celery #10205).
        if worker.missed_message.is_set() and time.monotonic() > replace_from:
            log.warning("trials are not arriving by the broker: replacing the consumer")
            worker.missed_message.clear()
            consumer.replace()
            replace_from = time.monotonic() + probation


def _slurm_name() -> str | None:
    """Name the worker after its task in a Slurm job array, or return None outside an array."""
    job, task = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
    return f"{socket.gethostname()}-{os.getpid()}-job{job}_{task}" if job and task else None
