"""A worker's child process, which is ended when its work takes too long or is no longer wanted."""

import os
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from typing import IO, Any

from phantomfit_common.processes import ONE_THREAD, Child, describe_exit
from phantomfit_studies.outcome import Outcome

LOG_TAIL_BYTES = 4000
CHECK_SECONDS = 0.2
_SECRETS = (
    *("PHANTOMFIT_DATABASE_URL", "PHANTOMFIT_BROKER_URL", "PHANTOMFIT_TOKEN", "PGPASSWORD"),
    *("PHANTOMFIT_SERVER_PASSWORD", "PHANTOMFIT_WORKER_PASSWORD"),
)


def _log_file() -> IO[bytes]:
    """Open an anonymous file for the child's output, in memory if no folder is writable."""
    try:
        return tempfile.TemporaryFile(buffering=0)
    except OSError:  # No folder is writable, and the built-in engine needs none.
        if sys.platform != "linux":
            raise
        return open(os.memfd_create("log"), "w+b", buffering=0)  # noqa: PTH123


class WatchedChild:
    """Runs `main` of a module when it is first needed. The child is told none of our secrets.

    Args:
        work: What messages call the child's work, such as "the simulation".
        on_message: Takes whatever the child sends before an outcome.
        variables: Further environment variables.
        memory_mb: The child's limit, or 0 for none.
    """

    def __init__(
        self,
        module: str,
        work: str,
        on_message: Callable[[Any], None],
        variables: Mapping[str, str] | None = None,
        memory_mb: int = 0,
    ) -> None:
        self._module, self._work, self._on_message = module, work, on_message
        self._variables, self._memory_mb = dict(variables or {}), memory_mb
        self._child: Child | None = None
        self._output = _log_file()

    @property
    def is_alive(self) -> bool:
        return self._child is not None and self._child.process.poll() is None

    def run(self, request: object, seconds: float, wanted: Callable[[], bool]) -> Outcome | None:
        """Send a request to the child, and wait at most `seconds` for its outcome.

        Once `wanted()` is false, kill the child and return None. A timeout or a crash gives a
        failed outcome.
        """
        if not self.is_alive:
            self._kill()
        deadline = time.monotonic() + seconds
        try:
            self._output.seek(0)  # The child shares this position.
            self._output.truncate()
            connection = self._start().connection
            connection.send(request)
            while True:
                if connection.poll(min(CHECK_SECONDS, seconds)):
                    if isinstance(message := connection.recv(), Outcome):
                        break
                    self._on_message(message)
                if not wanted():
                    self._kill()
                    return None
                if time.monotonic() > deadline:
                    self._kill()
                    limit = f"{seconds:g} s (PHANTOMFIT_TRIAL_SECONDS)"
                    return self._failure(f"{self._work} took over {limit}")
        except (EOFError, OSError) as error:
            if self._child is None:
                return self._failure(f"{self._work}'s process did not start: {error}")
            return self._failure(f"{self._work}'s process {describe_exit(self._kill())}")
        if message.status == "failed":
            self._kill()  # Whatever went wrong may have left it in a bad state.
        return message

    def close(self) -> None:
        self._kill()
        self._output.close()

    def _start(self) -> Child:
        if self._child is None:
            environment = {key: value for key, value in os.environ.items() if key not in _SECRETS}
            environment |= {"PYTHONFAULTHANDLER": "1", **ONE_THREAD, **self._variables}
            self._child = Child(self._module, environment, self._output, memory_mb=self._memory_mb)
        return self._child

    def _kill(self) -> int:
        child, self._child = self._child, None
        return child.kill() if child else 0

    def _failure(self, reason: str) -> Outcome:
        """Build a failed outcome, with the end of the child's output as its log."""
        self._output.seek(max(0, self._output.seek(0, os.SEEK_END) - LOG_TAIL_BYTES))
        tail = self._output.read(LOG_TAIL_BYTES)
        details = {"log": tail.decode(errors="replace")} if tail else {}
        return Outcome("failed", reason=reason, details=details)
