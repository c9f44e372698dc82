"""The ask-and-tell loop for a simulator that is a Python function."""

import logging
import os
import socket
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from phantomfit.client.connection import ApiError
from phantomfit.client.routes import ACTIVE, Client
from phantomfit_studies import rest_models

log = logging.getLogger("phantomfit.client")

Function = (
    Callable[[dict[str, float]], Sequence[float]] | Callable[[dict[str, Any]], Sequence[float]]
)


def evaluate_study(
    client: Client,
    study_id: int,
    function: Function,
    *,
    worker: str | None = None,
    lease_seconds: float = 60,
) -> rest_models.Study:
    """Runs a study's trials until it is completed, cancelled or halted. Start as many as you like.

    `function` maps parameters to objectives, then any constraints; NaN means infeasible. If it
    raises, the trial is tried again, and repeated failures halt the study. A thread renews the
    lease meanwhile.
    """
    worker = worker or f"{socket.gethostname()}:{os.getpid()}"
    while True:
        offer = client.ask(study_id, worker=worker, lease_seconds=lease_seconds)
        if offer.lease:
            with _renewed(client, study_id, offer.lease, lease_seconds):
                _evaluate(client, study_id, offer.lease, function)
        elif offer.state not in ACTIVE:
            return client.study(study_id)


def _evaluate(client: Client, study_id: int, lease: rest_models.Lease, function: Function) -> None:
    tell = partial(client.tell, study_id, lease.trial.number, lease.token)
    started = time.perf_counter()
    try:
        objectives = [float(value) for value in function(lease.trial.values)]
    except Exception as error:
        log.warning("trial %d failed", lease.trial.number, exc_info=True)
        reason = f"{type(error).__name__}: {error}"[:1000]
        tell(status="failed", reason=reason, details={"log": traceback.format_exc()[-10_000:]})
    else:
        tell(objectives, seconds=time.perf_counter() - started)


@contextmanager
def _renewed(
    client: Client, study_id: int, lease: rest_models.Lease, seconds: float
) -> Iterator[None]:
    held, done = (study_id, lease.trial.number, lease.token), threading.Event()

    def renew() -> None:
        while not done.wait(seconds / 4):
            # The client may have been closed meanwhile, which httpx calls a RuntimeError.
            with suppress(ApiError, RuntimeError):
                if client.renew(*held) is None:
                    return

    threading.Thread(target=renew, daemon=True).start()
    try:
        yield
    except BaseException as error:
        # After Ctrl-C or a refused result, others need not wait for the lease to run out.
        if not isinstance(error, ApiError) or error.status == 422:
            with suppress(ApiError):
                client.release(*held)
        raise
    finally:
        done.set()
