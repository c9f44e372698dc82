"""A worker on a node of its own, fed by Celery."""

import logging
import os
import signal
import socket
import threading
import time
from collections.abc import Collection
from contextlib import closing, suppress
from multiprocessing.connection import Connection

from phantomfit_common.errors import InputError
from phantomfit_studies.settings import Settings
from phantomfit_studies.storage.schema import open_database
from phantomfit_worker.broker import check_broker
from phantomfit_worker.slots import Worker
from phantomfit_worker.supervisor import Supervisor

log = logging.getLogger(__name__)

KIND = "celery"


def require_service(settings: Settings) -> None:
    """Raises `InputError` unless the settings name a database and a broker that answer."""
    for name in ("database_url", "broker_url"):
        if not getattr(settings, name):
            raise InputError(f"set PHANTOMFIT_{name.upper()}, as for the server")
    open_database(settings.url).close()
    check_broker(settings)


def run_node(
    settings: Settings, engines: Collection[str], slots: int, idle_seconds: float | None
) -> None:
    """Works until SIGTERM, Ctrl-C or `idle_seconds` without a trial; then hands its trials back."""
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    answering = threading.Lock()

    def on_message(message: tuple[int, int], connection: Connection) -> None:
        key, trial_id = message

        def acknowledge() -> None:
            with answering, suppress(OSError):  # that consumer may have been replaced
                connection.send(key)

        worker.offer(trial_id, acknowledge)

    with closing(open_database(settings.url)) as database:
        worker = Worker(
            database,
            settings,
            kind=KIND,
            engines=engines,
            slots=slots,
            patience=settings.lease_seconds / 2,
            name=_slurm_name(),
        )
        greeting = settings, worker.name, list(engines), slots
        worker.start()
        log.info("worker %s started: %d slots for %s", worker.name, slots, ", ".join(engines))
        try:
            with Supervisor("phantomfit_worker.consumer", greeting, on_message) as consumer:
                _watch(worker, consumer, stop, settings.lease_seconds, idle_seconds)
                worker.stopping.set()
        finally:
            worker.stop()
    log.info("worker %s stopped", worker.name)


def _watch(
    worker: Worker,
    consumer: Supervisor,
    stop: threading.Event,
    lease_seconds: float,
    idle_seconds: float | None,
) -> None:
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
    job, task = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
    return f"{socket.gethostname()}-{os.getpid()}-job{job}_{task}" if job and task else None
