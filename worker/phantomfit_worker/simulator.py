"""The worker's side of a simulation child, which is kept between trials to save its start-up."""

import fcntl
import os
import sys
import tempfile
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import IO

from phantomfit_common import compiling
from phantomfit_common.processes import ONE_THREAD, Child, describe_exit
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.storage.records import BUILTIN, Lease
from phantomfit_worker.child import SimulationOptions, SimulationRequest, evaluate_problem

LOG_TAIL_BYTES = 4000
CHECK_SECONDS = 0.2
_SECRETS = (
    *("PHANTOMFIT_DATABASE_URL", "PHANTOMFIT_BROKER_URL", "PHANTOMFIT_TOKEN", "PGPASSWORD"),
    *("PHANTOMFIT_SERVER_PASSWORD", "PHANTOMFIT_WORKER_PASSWORD"),
)


def _log_file() -> IO[bytes]:
    try:
        return tempfile.TemporaryFile("a+b", buffering=0)
    except OSError:  # No folder is writable, and the built-in engine needs none.
        if sys.platform != "linux":
            raise
        output = open(os.memfd_create("log"), "a+b", buffering=0)  # noqa: PTH123, SIM115
        fcntl.fcntl(output, fcntl.F_SETFL, os.O_APPEND)
        return output


def _answer(connection: Connection, seconds: float) -> Outcome | None:
    if not connection.poll(seconds):
        return None
    outcome: Outcome | None = connection.recv()
    if outcome is None:
        compiling.announce()
    return outcome


class Simulator:
    """`load_phantom` takes a case's id and a model."""

    def __init__(self, load_phantom: Callable[[int, int], bytes]) -> None:
        self._load_phantom = load_phantom
        self._child: Child | None = None
        self._phantom_held: tuple[int, int] | None = None
        self._output = _log_file()

    def run(
        self, lease: Lease, seconds: float, wanted: Callable[[], bool], options: SimulationOptions
    ) -> Outcome | None:
        """Simulates for at most `seconds`. Ends early, with None, once `wanted()` is false."""
        if self._child and self._child.process.poll() is not None:
            self._kill()
        study = lease.study
        needed = (study.case_id, study.model) if study.case_id else self._phantom_held
        request = SimulationRequest(
            engine=study.engine,
            parameters=study.values(lease.trial.parameters),
            case_id=study.case_id,
            phantom=self._load_phantom(*needed)
            if needed and needed != self._phantom_held
            else None,
            problem=study.problem,
            delay_seconds=study.delay_seconds,
            model=study.model,
            options=options,
        )
        deadline = time.monotonic() + seconds
        try:
            self._output.truncate(0)
            connection = self._start().connection
            connection.send(request)
            while (outcome := _answer(connection, min(CHECK_SECONDS, seconds))) is None:
                if not wanted():
                    self._kill()
                    return None
                if time.monotonic() > deadline:
                    self._kill()
                    return self._failure(
                        f"the simulation took over {seconds:g} s (PHANTOMFIT_TRIAL_SECONDS)"
                    )
        except (EOFError, OSError) as error:
            if self._child is None:
                return self._failure(f"the simulation's process did not start: {error}")
            return self._failure(f"the simulation's process {describe_exit(self._kill())}")
        if outcome.status == "failed":
            self._kill()  # whatever went wrong may have left it in a bad state
        else:
            self._phantom_held = needed
        return outcome

    def _start(self) -> Child:
        if self._child is None:
            environment = {key: value for key, value in os.environ.items() if key not in _SECRETS}
            environment["PYTHONFAULTHANDLER"] = "1"
            self._child = Child("phantomfit_worker.child", environment | ONE_THREAD, self._output)
        return self._child

    def close(self) -> None:
        self._kill()
        self._output.close()

    def _kill(self) -> int:
        child, self._child, self._phantom_held = self._child, None, None
        return child.kill() if child else 0

    def _failure(self, reason: str) -> Outcome:
        size = os.fstat(self._output.fileno()).st_size
        tail = os.pread(self._output.fileno(), LOG_TAIL_BYTES, max(0, size - LOG_TAIL_BYTES))
        details = {"log": tail.decode(errors="replace")} if tail else {}
        return Outcome("failed", reason=reason, details=details)


class InThreadSimulator:
    """Runs a test problem in the slot's own thread, so that a thousand slots fit on one machine."""

    def __init__(self, simulator: Callable[[], Simulator]) -> None:
        self._make_simulator = simulator
        self._simulator: Simulator | None = None

    def run(
        self, lease: Lease, seconds: float, wanted: Callable[[], bool], options: SimulationOptions
    ) -> Outcome | None:
        study = lease.study
        if study.problem is None or study.engine != BUILTIN:
            self._simulator = self._simulator or self._make_simulator()
            return self._simulator.run(lease, seconds, wanted, options)

        def sleep(delay: float) -> None:
            end = time.monotonic() + delay
            while wanted() and (left := end - time.monotonic()) > 0:
                time.sleep(min(left, 1.0))

        request = SimulationRequest(
            BUILTIN, lease.trial.parameters, delay_seconds=study.delay_seconds
        )
        outcome = evaluate_problem(request, study.problem, sleep)
        return outcome if wanted() else None

    def close(self) -> None:
        if self._simulator:
            self._simulator.close()
