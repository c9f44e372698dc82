"""The worker's side of a simulation child, which is kept between trials to save its start-up."""

import os
import signal
import tempfile
import time
from collections.abc import Callable

from studies.outcome import Outcome
from studies.records import Lease
from worker.child import Job
from worker.processes import Child

LOG_TAIL_BYTES = 4000
CHECK_SECONDS = 0.2
_SECRETS = ("PHANTOMFIT_DATABASE_URL", "PHANTOMFIT_BROKER_URL", "PHANTOMFIT_TOKEN", "PGPASSWORD")


class Simulator:
    def __init__(self, load_phantom: Callable[[int], bytes]) -> None:
        self._load_phantom = load_phantom
        self._child: Child | None = None
        self._case_id: int | None = None
        self._output = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115

    def run(self, lease: Lease, seconds: float, wanted: Callable[[], bool]) -> Outcome | None:
        """Simulates for at most `seconds`. Ends early, with None, once `wanted()` is false."""
        if self._child and self._child.process.poll() is not None:
            self._kill()
        study = lease.study
        job = Job(
            engine=study.engine,
            parameters=lease.trial.parameters,
            case_id=study.case_id,
            phantom=(
                self._load_phantom(study.case_id)
                if study.case_id and study.case_id != self._case_id
                else None
            ),
            problem=study.problem,
            delay_seconds=study.delay_seconds,
        )
        deadline = time.monotonic() + seconds
        try:
            self._output.truncate(0)
            connection = self._start().connection
            connection.send(job)
            while not connection.poll(min(CHECK_SECONDS, seconds)):
                if not wanted():
                    self._kill()
                    return None
                if time.monotonic() > deadline:
                    self._kill()
                    return self._failure(
                        f"the simulation took over {seconds:g} s (PHANTOMFIT_TRIAL_SECONDS)"
                    )
            outcome: Outcome = connection.recv()
        except (EOFError, OSError) as error:
            if self._child is None:
                return self._failure(f"the simulation's process did not start: {error}")
            return self._failure(f"the simulation's process {_describe(self._kill())}")
        if outcome.status == "failed":
            self._kill()  # whatever went wrong may have left it in a bad state
        else:
            self._case_id = study.case_id or self._case_id
        return outcome

    def _start(self) -> Child:
        if self._child is None:
            environment = {key: value for key, value in os.environ.items() if key not in _SECRETS}
            environment["PYTHONFAULTHANDLER"] = "1"
            self._child = Child("worker.child", environment, self._output)
        return self._child

    def close(self) -> None:
        self._kill()
        self._output.close()

    def _kill(self) -> int:
        child, self._child, self._case_id = self._child, None, None
        return child.kill() if child else 0

    def _failure(self, reason: str) -> Outcome:
        size = os.fstat(self._output.fileno()).st_size
        tail = os.pread(self._output.fileno(), LOG_TAIL_BYTES, max(0, size - LOG_TAIL_BYTES))
        details = {"log": tail.decode(errors="replace")} if tail else {}
        return Outcome("failed", reason=reason, details=details)


def _describe(status: int) -> str:
    if status == -signal.SIGKILL:
        return "was killed, perhaps for lack of memory"
    if status < 0:
        return f"ended on signal {-status} ({signal.strsignal(-status)})"
    return f"exited with status {status}"
