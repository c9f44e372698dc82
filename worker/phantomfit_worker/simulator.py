"""The worker's side of a simulation child, which is kept between trials to save its start-up."""

import os
import signal
import tempfile
import time
from collections.abc import Callable

from phantomfit_optimizer.algorithm import Array
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.storage.frozen_rows import Lease
from phantomfit_worker.child import Job
from phantomfit_worker.processes import Child

LOG_TAIL_BYTES = 4000
CHECK_SECONDS = 0.2
_SECRETS = ("PHANTOMFIT_DATABASE_URL", "PHANTOMFIT_BROKER_URL", "PHANTOMFIT_TOKEN", "PGPASSWORD")


class Simulator:
    """`load_phantom` takes a case's id and a model."""

    def __init__(self, load_phantom: Callable[[int, int], bytes]) -> None:
        self._load_phantom = load_phantom
        self._child: Child | None = None
        self._phantom_held: tuple[int, int] | None = None
        self._output = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115

    def run(
        self, lease: Lease, seconds: float, wanted: Callable[[], bool], nodes: Array | None = None
    ) -> Outcome | None:
        """Simulates for at most `seconds`. Ends early, with None, once `wanted()` is false.

        `nodes` (n, 3) are those that a refinement starts from.
        """
        if self._child and self._child.process.poll() is not None:
            self._kill()
        study = lease.study
        needed = (study.case_id, study.model) if study.case_id else self._phantom_held
        job = Job(
            engine=study.engine,
            parameters=lease.trial.parameters,
            case_id=study.case_id,
            phantom=self._load_phantom(*needed)
            if needed and needed != self._phantom_held
            else None,
            problem=study.problem,
            delay_seconds=study.delay_seconds,
            model=study.model,
            nodes=nodes,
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
            self._phantom_held = needed
        return outcome

    def _start(self) -> Child:
        if self._child is None:
            environment = {key: value for key, value in os.environ.items() if key not in _SECRETS}
            environment["PYTHONFAULTHANDLER"] = "1"
            self._child = Child("phantomfit_worker.child", environment, self._output)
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


def _describe(status: int) -> str:
    if status == -signal.SIGKILL:
        return "was killed, perhaps for lack of memory"
    if status < 0:
        return f"ended on signal {-status} ({signal.strsignal(-status)})"
    return f"exited with status {status}"
