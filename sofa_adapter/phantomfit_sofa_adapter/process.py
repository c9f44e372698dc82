"""Runs a simulator in a child process that has limits, and cannot outlive its caller."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil

from phantomfit_common.errors import EngineError, windows_lacks
from phantomfit_sofa_adapter.configuration import Limits

CHILD = Path(__file__).with_name("child")
_LOG_TAIL_BYTES = 4000
_MOST_LOG_BYTES = 50_000_000
_MOST_RESULT_BYTES = 1_000_000
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@contextlib.contextmanager
def trial_folder() -> Iterator[Path]:
    """Provide a private temporary folder for one trial.

    An `OSError`, as from a full or read-only disk, is the machine's fault and becomes an
    `EngineError`.
    """
    try:
        with TemporaryDirectory(prefix="phantomfit-", ignore_cleanup_errors=True) as folder:
            yield Path(folder)
    except OSError as error:
        raise EngineError(f"the trial's temporary folder cannot be used: {error}") from error


def run(command: Sequence[str], folder: Path, limits: Limits) -> dict[str, Any]:
    """Run `command` in a `trial_folder`; return its result.json, plus the end of its `log`.

    Raises `EngineError` unless the command wrote that file and exited with status 0.
    """
    if cause := windows_lacks("SOFA, or a lab's command,"):
        raise EngineError(cause)
    log = folder / "log.txt"
    log.touch()
    # The service's settings hold its passwords, and a simulator needs none of them.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PHANTOMFIT_")}
    with subprocess.Popen(
        [sys.executable, "-I", "-S", str(CHILD / "guard.py"), str(folder), *command],
        cwd=folder,
        env={**dict.fromkeys(_THREADS, "1"), **environment},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        process_group=0,
    ) as guard:
        family: set[psutil.Process] = set()
        try:
            fault = _supervise(guard, family, log, limits)
        finally:
            guard.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                guard.wait(10)
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(guard.pid, signal.SIGKILL)
            for process in family:  # if the guard itself was killed, or is not on Linux
                with contextlib.suppress(psutil.Error):
                    process.kill()
        status = guard.communicate()[0].strip()

    result = _read_result(folder / "result.json")
    tail = _tail(log)
    fault = fault or _exit_fault(int(status or -signal.SIGKILL), tail)
    if fault or result is None:
        details = {**(result or {}), "log": tail}
        raise EngineError(
            f"the simulator {fault or 'left no JSON object in result.json'}", _brief(details)
        )
    return {**result, "log": tail}


def _brief(details: dict[str, Any]) -> dict[str, str]:
    """Keep only SOFA's version and the log from a failed run's details."""
    return {key: str(details[key]) for key in ("sofa_version", "log") if key in details}


def _supervise(
    guard: "subprocess.Popen[bytes]", family: set[psutil.Process], log: Path, limits: Limits
) -> str | None:
    """Wait for the guard to exit and return None, or describe the first limit that is exceeded.

    Every descendant that is seen is added to `family`.
    """
    deadline = time.monotonic() + limits.deadline_seconds
    while True:
        with contextlib.suppress(subprocess.TimeoutExpired):
            guard.wait(0.2)
            return None
        used = 0
        with contextlib.suppress(psutil.Error):
            for process in psutil.Process(guard.pid).children(recursive=True):
                family.add(process)
                used += process.memory_info().rss
        if used > limits.memory_mb * 2**20:
            return f"passed its memory cap of {limits.memory_mb:g} MB"
        if time.monotonic() > deadline:
            return f"passed its deadline of {limits.deadline_seconds:g} s"
        if log.stat().st_size > _MOST_LOG_BYTES:
            log.write_text(_tail(log), encoding="utf-8")


def _exit_fault(status: int, log: str) -> str | None:
    """Describe a failing exit status, or return None for 0. A negative status is a signal."""
    if status == -signal.SIGKILL:
        return "was killed by the machine (SIGKILL), perhaps for lack of memory"
    if status < 0:
        return f"was ended by signal {-status}: {signal.strsignal(-status)}"
    if status > 0:
        return ": ".join([f"exited with status {status}", *log.strip().splitlines()[-1:]])[:300]
    return None


def _tail(log: Path) -> str:
    """Read the end of the log as text."""
    with log.open("rb") as file:
        file.seek(max(0, log.stat().st_size - _LOG_TAIL_BYTES))
        # PostgreSQL stores no NUL in text.
        return file.read().decode(errors="replace").replace("\0", "")


def _read_result(path: Path) -> dict[str, Any] | None:
    """Read a JSON object from a file, or return None if it is missing, too large or invalid."""
    try:
        with path.open("rb") as file:
            result = json.loads(file.read(_MOST_RESULT_BYTES))
    except (OSError, ValueError, RecursionError):
        return None
    return result if isinstance(result, dict) else None
