"""Runs the ask-and-tell loop for a simulator that is a Python function."""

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
    """Run a study's trials with a Python function, until it is completed, cancelled or halted.

    Any number of processes may do this at once. If the function raises, the trial is tried again,
    and repeated failures halt the study. A thread renews the lease while the function runs.

    Args:
        client: The connection to the server.
        study_id: The id of a study whose engine is `external`.
        function: Takes a dict of the parameters by name. It returns the objectives, followed by any
            constraints. NaN means that the parameters are infeasible.
        worker: The name that is shown beside each trial. The default is `HOST:PID`.
        lease_seconds: How long a trial stays leased after this process stops renewing it.

    Returns:
        The study as it ended.

    Example:
        ```python
        with Client() as client:
            study = client.create_study(variables={"x": (0, 1), "y": (0, 1)}, budget=20)
            evaluate_study(client, study.id, lambda p: [p["x"], 1 - p["x"] + p["y"]])
        ```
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
    """Call the function on a leased trial, and tell the server its result or its failure."""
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
    """Keep a lease renewed during the block, and release it if the block is interrupted."""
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
