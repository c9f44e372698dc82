"""Runs the Celery consumer in a child process, which tells its parent of each message.

The simulations belong to the parent, which can therefore replace a stalled consumer at no cost.
"""

import itertools
import logging
import threading
import warnings
from multiprocessing.connection import Connection
from typing import Any

from celery.exceptions import CPendingDeprecationWarning

from phantomfit_studies.logs import configure_logging
from phantomfit_worker.broker import TASK, celery_app, queue_name

log = logging.getLogger(__name__)

# Celery's event loop sends a pool thread's acknowledgement, and fetches the next message, only when
# it next wakes. Left alone, that takes seconds.
WAKE_SECONDS = 0.02


def main(connection: Connection) -> None:
    """Consume the engines' queues, holding each message until the parent has dealt with it."""
    settings, name, engines, slots = connection.recv()
    configure_logging()
    warnings.simplefilter("ignore", CPendingDeprecationWarning)
    waiting: dict[int, threading.Event] = {}
    keys = itertools.count()
    sending = threading.Lock()

    def run_trial(*_: object) -> None:
        """Tell the parent of a message, and wait until it has finished with it.

        The arguments are ignored. A message from an earlier release holds a trial's id.
        """
        with sending:
            key = next(keys)
            waiting[key] = over = threading.Event()
            connection.send(key)
        over.wait()

    def listen() -> None:
        while True:
            waiting.pop(connection.recv()).set()

    def on_ready(consumer: Any) -> None:
        log.info("listening to the broker")

    app = celery_app(settings)
    app.task(name=TASK)(run_trial)
    threading.Thread(target=listen, daemon=True).start()
    controller = app.WorkController(
        hostname=f"celery@{name}",
        pool="threads",
        concurrency=slots,
        queues=[queue_name(engine) for engine in engines],
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
        ready_callback=on_ready,
    )
    controller.hub.call_repeatedly(WAKE_SECONDS, lambda: None)
    controller.start()
