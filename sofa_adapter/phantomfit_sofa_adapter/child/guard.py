"""Runs a command, and kills it with all that it started when standard input closes.

Whoever starts this holds the other end of that pipe, so the command cannot outlive them, however
they die. SIGTERM does the same, but leaves the folder.

Usage: guard.py FOLDER COMMAND...; prints the command's exit status.
"""

import contextlib
import ctypes
import os
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time

_PR_SET_CHILD_SUBREAPER = 36
# A process that waits for a dead file server cannot be killed.
_KILL_SECONDS = 5
_ENDING = threading.Lock()


def _children() -> list[int]:
    found = []
    for name in os.listdir("/proc") if sys.platform == "linux" else ():  # noqa: PTH208
        with contextlib.suppress(OSError, ValueError):
            with open(f"/proc/{name}/stat", "rb") as file:  # noqa: PTH123
                state, parent = file.read().rpartition(b")")[2].split()[:2]
            if int(parent) == os.getpid() and (state != b"Z" or _has_threads(name)):
                found.append(int(name))
    return found


def _has_threads(name: str) -> bool:
    return len(os.listdir(f"/proc/{name}/task")) > 1  # noqa: PTH208


def _kill_descendants() -> None:
    """Also those that left our group or session, as mpirun's do. Each generation's orphans become
    our children, so none can slip away between a look and a kill.
    """
    deadline = time.monotonic() + _KILL_SECONDS
    # Twice, since a look may pass a process just before its parent dies.
    while (children := _children() or _children()) and time.monotonic() < deadline:
        for child in children:
            with contextlib.suppress(OSError):
                os.kill(child, signal.SIGKILL)
        time.sleep(0.005)


def _watch(folder: str) -> None:
    while os.read(0, 1):
        pass
    _ENDING.acquire()
    _kill_descendants()
    # Nobody else is left to remove the trial's folder.
    shutil.rmtree(folder, ignore_errors=True)
    os.killpg(0, signal.SIGKILL)


def _end(*_: object) -> None:
    _kill_descendants()
    os.killpg(0, signal.SIGKILL)


def main() -> None:
    folder, *command = sys.argv[1:]
    signal.signal(signal.SIGTERM, _end)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    threading.Thread(target=_watch, args=[folder], daemon=True).start()
    # A core dump would hold the anatomy, and can be as large as the memory cap.
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with open(f"{folder}/log.txt", "ab") as output:  # noqa: PTH123 (pathlib doubles this script's start-up)
        try:
            process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )
            while (ended := os.wait())[0] != process.pid:  # the orphans are ours to bury
                pass
            status = os.waitstatus_to_exitcode(ended[1])
        except OSError as error:
            output.write(f"cannot run {command[0]}: {error.strerror}\n".encode())
            status = 127
    with _ENDING:
        _kill_descendants()
        with contextlib.suppress(OSError):
            print(status, flush=True)
        os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    main()
