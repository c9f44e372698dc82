"""A job's child process: runs one operation, sends its progress, and answers with the outcome."""

import threading
import time
import traceback
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

from phantomfit_common import compiling
from phantomfit_common.cores import threads
from phantomfit_common.errors import EngineError, InputError, OptionError
from phantomfit_operations.progress import Progress
from phantomfit_studies.outcome import Outcome


class JobRequest(NamedTuple):
    """One operation for a job's child process to run.

    `home` is the folder with the job's files. `memory_mb` is the child's memory limit.
    """

    operation: str
    options: dict[str, Any]
    home: Path
    threads: int
    memory_mb: int


def main(connection: Connection) -> None:
    """Run the one job that the worker sends, and send back its progress and its outcome."""
    from phantomfit_operations.jobs.running import run_job

    request: JobRequest = connection.recv()
    sending, started = threading.Lock(), time.monotonic()

    def send(message: Progress | Outcome) -> None:
        with sending:
            connection.send(message)

    compiling.announce = lambda: send(Progress("Compiling, which this worker has to do only once"))
    try:
        with threads(request.threads):
            details = run_job(request.operation, request.options, request.home, send)
        send(Outcome("completed", seconds=time.monotonic() - started, details=details))
    except (InputError, OptionError) as error:
        send(Outcome("infeasible", reason=str(error)))
    except MemoryError:
        limit = f"{request.memory_mb} MB (PHANTOMFIT_JOB_MB)"
        send(Outcome("failed", reason=f"the job needs more memory than the limit of {limit}"))
    except EngineError as error:
        send(Outcome("failed", reason=str(error), details=error.details))
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
        send(Outcome("failed", reason=reason, details={"log": traceback.format_exc()}))
